//! Moving a partition's instances from one set of acceptors to the next.
//!
//! Sets are numbered, and the partition's Raft group agrees on each. A majority of the old set is
//! sealed and read; what they hold is merged; and a new acceptor serves only once it has merged that
//! in. Whatever the old set chose or promised was on a majority, so every new acceptor knows it. A
//! proposer counts replies from one set only, and starts over at a higher ballot in the next.
//!
//! An acceptor that was left out, being down or slow, joins by merging in the state of any one that
//! has joined. That state has all that the old set chose. The newcomer has answered nothing in this
//! set, so whatever else it copies is as if the same calls had reached it late. Nobody is sealed, and
//! the old set is not needed. A set begins with a majority, so any majority of its disks has a source.

use cornus_proto::acceptor_call::Call;
use cornus_proto::{
    AcceptorPage, Decided, Export, Failure, FailureKind, Import, Instance, Record, State, Trim, TxnId, limits,
};

use super::Acceptor;

/// Whether a page comes from an acceptor that a newcomer to `set` may copy.
#[doc(hidden)]
pub fn has_joined(page: &AcceptorPage, set: u64) -> bool {
    page.marks.set >= set
}

impl Acceptor {
    /// Refuses a call that is meant for a set in which this acceptor does not serve.
    pub fn check_set(&self, set: u64, call: &Call) -> Result<(), Failure> {
        if matches!(call, Call::Export(_) | Call::Import(_)) || (set == self.set && self.next_set <= set) {
            return Ok(());
        }
        Err(Failure::new(FailureKind::WrongNode, "the partition's acceptors are changing"))
    }

    pub(super) fn export(&mut self, export: &Export) -> Result<AcceptorPage, Failure> {
        // One that never joined the old set knows nothing of what that set chose.
        if self.set.saturating_add(1) < export.next_set {
            return Err(Failure::new(FailureKind::WrongNode, "this acceptor never joined the set"));
        }
        self.next_set = self.next_set.max(export.next_set);
        Ok(self.page(export.from))
    }

    pub(super) fn import(&mut self, import: &Import) {
        if self.set < import.next_set {
            self.next_set = self.next_set.max(import.next_set);
            self.merge(&import.page);
            if import.page.next.is_none() {
                self.set = import.next_set;
            }
        }
    }

    pub fn page(&self, from: TxnId) -> AcceptorPage {
        let (mut page, mut bytes) = (AcceptorPage { marks: self.marks(), ..AcceptorPage::default() }, 0);
        for (txn, slot) in self.instances.all_from(from) {
            if bytes >= limits::PAGE_BYTES {
                page.next = Some(txn);
                break;
            }
            let settled = |state| Instance { txn, record: Record::bare(state), decided: true, ..Instance::default() };
            let instance = slot.cloned().unwrap_or_else(settled);
            bytes += instance.record.weight();
            page.instances.push(instance);
        }
        page.instances.extend(self.intents.page(from, page.next));
        page
    }

    /// Afterwards it knows all that it knew and all that the page says.
    pub fn merge(&mut self, page: &AcceptorPage) {
        let marks = &page.marks;
        self.closed = self.closed.max(marks.closed);
        self.owner.epoch = self.owner.epoch.max(marks.owner.epoch);
        // Two rivals may each have fenced some old acceptors. Neither's retry may succeed here.
        self.owner.claim = 0;
        if marks.owner.lease.pulse > self.owner.lease.pulse {
            self.owner.lease = marks.owner.lease.clone();
        }
        self.trim(&Trim { watermark: marks.watermark, covered: marks.covered, ..Trim::default() });
        page.instances.iter().for_each(|instance| self.merge_instance(instance));
    }

    fn merge_instance(&mut self, theirs: &Instance) {
        let (txn, ours) = (theirs.txn, self.instance(theirs.txn));
        if ours.record.state() == State::Forgotten {
            return;
        }
        if theirs.record.is_intent() {
            if !ours.decided {
                self.intents.keep(txn, &theirs.record);
            }
            return;
        }
        let decision =
            [&ours, theirs].into_iter().find(|instance| instance.decided).map(|instance| instance.record.state());
        let was_held =
            self.instances.take(txn).is_some() || theirs.promised != Default::default() || has_record(theirs);
        self.instances.unsettle(txn);
        // An acceptor can know of a commit and lack its record, which another then has.
        let rank = |instance: &Instance| {
            let has_record = has_record(instance);
            (
                has_record && decision.is_some(),
                instance.accepted,
                has_record || instance.record.state() == State::Abort,
                instance.epoch,
            )
        };
        let promised = ours.promised.max(theirs.promised);
        let best = if rank(theirs) > rank(&ours) { theirs.clone() } else { ours };
        if was_held || decision.is_none() {
            let record = if best.decided && !has_record(&best) { Record::default() } else { best.record };
            self.instances.hold(txn, Instance { promised, record, decided: false, ..best });
        }
        if let Some(state) = decision {
            self.decide(&Decided { txn, commit: state == State::Commit });
        }
    }
}

/// Whether it holds a yes or a commit as that was first written.
fn has_record(instance: &Instance) -> bool {
    let record = &instance.record;
    matches!(record.state(), State::Yes | State::Commit)
        && !(instance.decided && *record == Record::bare(State::Commit))
}
