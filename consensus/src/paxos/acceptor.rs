//! One partition's acceptor at one storage node.

use cornus_planted::{Bug, planted};
use cornus_proto::acceptor_call::Call;
use cornus_proto::{
    Accept, AcceptorReply, Ballot, Body, Decided, Empty, Failure, Instance, InstancePage, Owner, PartitionMarks,
    Prepare, Record, Slot, State, Survey, Trim, TxnId, Witnessed,
};

use super::intents::Intents;
use crate::snapshot::Item;
use crate::{Held, Slots};

impl Held for Instance {
    fn record(&self) -> &Record {
        &self.record
    }

    fn is_decided(&self) -> bool {
        self.decided
    }
}

/// Handling the same calls in the same order gives the same state, so the calls are its log.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Acceptor {
    pub(super) owner: Owner,
    pub(super) closed: u64,
    pub(super) instances: Slots<Instance>,
    pub(super) intents: Intents,
    /// The last set of acceptors that it joined. It serves that set until it is sealed for a later.
    pub(super) set: u64,
    pub(super) next_set: u64,
}

/// No reply may leave before all the calls that changed the acceptor, up to this one, are on disk.
#[derive(Debug)]
pub struct Handled {
    pub reply: Body,
    pub changed: bool,
}

impl Acceptor {
    pub fn handle(&mut self, call: &Call) -> Handled {
        let changed = |reply| Handled { reply, changed: true };
        let done = || changed(Body::Done(Empty {}));
        let handled = match call {
            Call::Prepare(prepare) => Ok(self.prepare(prepare)),
            Call::Accept(accept) if accept.record.is_intent() => Ok(self.witness(accept)),
            Call::Accept(accept) => self.accept(accept),
            Call::Decide(decide) => {
                decide.decisions.iter().for_each(|decided| self.decide(decided));
                Ok(done())
            }
            Call::Survey(survey) => self.survey(survey).map(changed),
            Call::ReadOwner(_) => Ok(Handled { reply: Body::Owner(self.owner.clone()), changed: false }),
            Call::Fence(fence) => self.owner.fence(fence).map(|()| changed(Body::Owner(self.owner.clone()))),
            Call::Renew(renew) => {
                self.owner.renew(&renew.lease).and_then(|()| self.follow(renew.lease.pulse.epoch)).map(|()| done())
            }
            Call::Trim(trim) => self.follow(trim.epoch).map(|()| self.trim(trim)).map(|()| done()),
            Call::Export(export) => {
                let seals = export.next_set > self.next_set;
                self.export(export).map(|page| Handled { reply: Body::AcceptorPage(page), changed: seals })
            }
            Call::Import(import) => {
                self.import(import);
                Ok(done())
            }
        };
        handled.unwrap_or_else(|failure| Handled { reply: failure.into(), changed: false })
    }

    /// Refuses an ended epoch, and catches up with a fence that it missed.
    fn follow(&mut self, epoch: u64) -> Result<(), Failure> {
        self.owner.admit(epoch)?;
        self.owner.epoch = epoch;
        Ok(())
    }

    fn prepare(&mut self, prepare: &Prepare) -> Handled {
        let mut instance = self.instance(prepare.txn);
        let only_looks = prepare.ballot.round == 0;
        let changed = !instance.decided && !only_looks && prepare.ballot > instance.promised;
        if changed {
            instance.promised = prepare.ballot;
            self.instances.hold(prepare.txn, instance.clone());
        }
        let reply = self.reply(only_looks || instance.promised == prepare.ballot, instance);
        let reply = match self.intents.get(prepare.txn).filter(|_| !only_looks) {
            Some(intent) => Body::Witnessed(Witnessed { reply, protocol: intent.protocol }),
            None => Body::AcceptorReply(reply),
        };
        Handled { reply, changed }
    }

    fn witness(&mut self, Accept { txn, record, .. }: &Accept) -> Handled {
        let instance = self.instance(*txn);
        let is_open = !instance.decided && instance.promised.round == 0;
        let changed = is_open && self.intents.get(*txn).is_none() && self.intents.has_room_for(record);
        if changed {
            self.intents.keep(*txn, record);
        }
        let granted = is_open && self.intents.get(*txn) == Some(record);
        Handled { reply: Body::AcceptorReply(self.reply(granted, Instance::default())), changed }
    }

    pub(super) fn trim(&mut self, trim: &Trim) {
        self.instances.trim(trim);
        self.intents.forget_below(self.instances.watermark);
    }

    fn accept(&mut self, accept: &Accept) -> Result<Handled, Failure> {
        let mut instance = self.instance(accept.txn);
        let first_ballot = accept.ballot.round == 0;
        let repeated = (instance.promised, instance.accepted) == (accept.ballot, accept.ballot)
            && instance.record == accept.record;
        let changed = if instance.decided || repeated {
            false
        } else if first_ballot {
            self.instances.check_room()?;
            let untouched = self.instances.get(accept.txn).is_none();
            untouched && (self.follow(accept.epoch).is_ok() || planted(Bug::StaleEpochAccepted))
        } else {
            accept.ballot >= instance.promised
        };
        let mut shown = instance.record.without_data();
        if changed {
            shown = accept.record.without_data();
            let (ballot, record) = (accept.ballot, accept.record.clone());
            instance = Instance { promised: ballot, accepted: ballot, record, epoch: accept.epoch, ..instance };
            self.instances.hold(accept.txn, instance.clone());
        }
        let reply = self.reply(changed || repeated, Instance { record: shown, ..instance });
        Ok(Handled { reply: Body::AcceptorReply(reply), changed })
    }

    /// A commit stays held until a trim covers it, even with no data: only then is the decision
    /// known to be on a majority, and until then a survey must show it. So must it show one that
    /// replaces a promise, which may be all that tells a new owner of the slot.
    pub(super) fn decide(&mut self, &Decided { txn, commit }: &Decided) {
        self.intents.remove(txn);
        let mut instance = self.instance(txn);
        if instance.decided {
            return;
        }
        let voted = matches!(instance.record.state(), State::Yes | State::Commit);
        if commit && voted && !instance.record.is_covered(self.instances.covered) {
            instance.record.decide(commit);
            self.instances.hold(txn, Instance { decided: true, ..instance });
        } else if commit && !voted && self.instances.get(txn).is_some() {
            self.instances.hold(txn, Instance { record: Record::bare(State::Commit), decided: true, ..instance });
        } else {
            self.instances.take(txn);
            self.instances.settle(txn, commit);
        }
    }

    fn survey(&mut self, survey: &Survey) -> Result<Body, Failure> {
        self.follow(survey.epoch)?;
        if survey.close && !planted(Bug::EpochLeftOpen) {
            self.closed = survey.epoch;
        }
        let (page, next) = self.instances.page(survey.from);
        let instances = page.into_iter().map(|(_, instance)| instance).chain(self.intents.page(survey.from, next));
        Ok(Body::InstancePage(InstancePage { instances: instances.collect(), next }))
    }

    pub(super) fn instance(&self, txn: TxnId) -> Instance {
        if let Some(state) = self.instances.settled(txn) {
            return Instance { txn, record: Record::bare(state), decided: true, ..Instance::default() };
        }
        self.instances.get(txn).cloned().unwrap_or(Instance { txn, promised: Ballot::default(), ..Instance::default() })
    }

    fn reply(&self, granted: bool, instance: Instance) -> AcceptorReply {
        AcceptorReply { granted, instance, epoch: self.owner.epoch, closed: self.closed }
    }

    /// The latest epoch that it has heard of.
    #[doc(hidden)]
    pub fn epoch(&self) -> u64 {
        self.owner.epoch
    }

    pub fn slots(&self) -> &Slots<Instance> {
        &self.instances
    }

    pub(super) fn marks(&self) -> PartitionMarks {
        let Self { closed, set, next_set, .. } = *self;
        let (watermark, covered) = (self.instances.watermark, self.instances.covered);
        PartitionMarks {
            owner: self.owner.clone(),
            watermark,
            covered,
            closed,
            set,
            next_set,
            ..PartitionMarks::default()
        }
    }

    pub fn into_items(self) -> impl Iterator<Item = Item> {
        let marks = self.marks();
        let (held, settled) = self.instances.into_parts();
        std::iter::once(Item::Marks(marks))
            .chain(self.intents.listed(..).into_iter().map(Item::Instance))
            .chain(held.map(|(_, instance)| Item::Instance(instance)))
            .chain(settled.map(|(txn, state)| Item::Slot(Slot { txn, record: Record::bare(state) })))
    }

    /// Takes back one of [`into_items`](Self::into_items). False if it is not one of those.
    pub fn restore(&mut self, item: Item) -> bool {
        match item {
            Item::Marks(marks) => {
                (self.owner, self.closed) = (marks.owner, marks.closed);
                (self.set, self.next_set) = (marks.set, marks.next_set);
                (self.instances.watermark, self.instances.covered) = (marks.watermark, marks.covered);
            }
            Item::Instance(intent) if intent.record.is_intent() => self.intents.keep(intent.txn, &intent.record),
            Item::Instance(instance) => self.instances.hold(instance.txn, instance),
            Item::Slot(slot) => self.instances.settle(slot.txn, slot.record.state() == State::Commit),
            _ => return false,
        }
        true
    }
}
