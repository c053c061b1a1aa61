//! Who takes part in a rehearsal, and what its nodes see around them.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use cornus_commit::{Partition, Plan, Protocol, Voting};
use cornus_proto::op::Action;
use cornus_proto::{BoundedAdd, Empty, Expect, Failure, Op, TxnId, partition_of};

use super::{Address, Body, Epoch, FIRST_EPOCH, Message, Txn};
use crate::coordinator::Manner;
use crate::shard::Ceilings;
use crate::{LogTraits, Moment, Settings, Surroundings};

/// When the first transaction began. Each later one began a microsecond after the last.
pub(super) const START_US: u64 = 1 << 40;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Cast {
    /// By transaction.
    pub plans: Vec<Plan>,
    /// Otherwise a transaction's operations come with its commit request.
    pub starts_locked: bool,
    /// Otherwise each participant must first store one, where its protocol needs it.
    pub has_tickets: bool,
    /// For all, but that each is younger than the last.
    pub manner: Manner,
    /// Where a transaction does not write.
    pub only_reads: Vec<(Txn, Partition)>,
    /// Where it has a condition that does not hold.
    pub fails_at: Vec<(Txn, Partition)>,
    /// Where it has one that holds only once this other transaction has written there.
    pub expects: Vec<(Txn, Partition, Txn)>,
    /// Where its operations go to the second owner. Those of a run with copies go to every owner.
    pub comes_late: Vec<(Txn, Partition)>,
    /// The second begins only once the first's client has heard of a commit.
    pub in_sequence: Vec<(Txn, Txn)>,
    /// By transaction, how far its coordinator's clock is ahead. Those left out are not.
    pub leads_us: Vec<u64>,
}

impl Cast {
    /// Each in one request.
    pub fn of(plans: Vec<Plan>) -> Self {
        let (manner, only_reads, fails_at, expects, comes_late, in_sequence, leads_us) = Default::default();
        Self {
            plans,
            starts_locked: false,
            has_tickets: false,
            manner,
            only_reads,
            fails_at,
            expects,
            comes_late,
            in_sequence,
            leads_us,
        }
    }

    /// One transaction, at the moment when it holds all its locks.
    pub fn locked(plan: Plan) -> Self {
        Self { starts_locked: true, ..Self::of(vec![plan]) }
    }

    pub fn writes_at(&self, txn: Txn, partition: Partition) -> bool {
        self.plans[txn].participants.contains(&partition) && !self.only_reads.contains(&(txn, partition))
    }

    pub fn writes(&self, txn: Txn) -> bool {
        self.partitions().any(|partition| self.writes_at(txn, partition))
    }

    pub(super) fn manner_of(&self, txn: Txn) -> Manner {
        let early_release = self.manner.early_release && self.plans[txn].protocol.allows_early_release();
        let line_us = START_US + self.leads_us.get(txn).unwrap_or(&0);
        Manner { early_release, since_us: Self::id(txn).micros, line_us, ..self.manner }
    }

    /// The cues for those that have waited for this one's commit.
    pub(super) fn sequels(&self, txn: Txn) -> impl Iterator<Item = Message> {
        let next = self.in_sequence.iter().filter(move |(first, _)| *first == txn);
        next.map(|&(_, second)| Body::Commit.cue(Address::Coordinator(second)))
    }

    /// The one with which each partition begins. No time of a first owner comes near it.
    pub(super) fn ceiling() -> String {
        Ceilings::name(START_US + 3_600_000_000)
    }

    pub(super) fn first_call(&self, txn: Txn, partition: Partition) -> Address {
        if self.manner.has_copies {
            return Address::Node(partition);
        }
        Address::Owner(partition, FIRST_EPOCH + Epoch::from(self.comes_late.contains(&(txn, partition))))
    }

    pub fn txns(&self) -> Range<Txn> {
        0..self.plans.len()
    }

    /// They are numbered from 0.
    pub fn partitions(&self) -> Range<Partition> {
        let named = self.plans.iter().flat_map(|plan| plan.participants.iter().chain([&plan.coordinator]));
        0..named.max().map_or(0, |last| last + 1)
    }

    pub(super) fn id(txn: Txn) -> TxnId {
        TxnId::first_at(START_US + txn as u64)
    }

    pub(super) fn txn(id: TxnId) -> Txn {
        (id.micros - START_US) as Txn
    }

    pub fn letter(txn: Txn) -> u8 {
        b'a' + txn as u8
    }

    pub(super) fn key(&self, partition: Partition) -> Bytes {
        let mut keys = (0u32..).map(|number| Bytes::from(number.to_string()));
        keys.find(|key| partition_of(key, self.partitions().end) == partition).expect("numbers do not run out")
    }

    pub(super) fn ops(&self, txn: Txn) -> impl Iterator<Item = Op> {
        self.plans[txn].participants.iter().flat_map(move |&partition| {
            let append = self.writes_at(txn, partition).then(|| Action::Append(vec![Self::letter(txn)].into()));
            let condition = match self.plans[txn].protocol.is_in_line() {
                true => Action::BoundedAdd(BoundedAdd { delta: 0, min: Some(1), max: None }),
                false => Action::Expect(Expect { value: Some("?".into()) }),
            };
            let condition = self.fails_at.contains(&(txn, partition)).then_some(condition);
            let hope = self.expects.iter().find(|&&(hoper, at, _)| (hoper, at) == (txn, partition));
            let hope =
                hope.map(|&(.., other)| Action::Expect(Expect { value: Some(vec![Self::letter(other)].into()) }));
            let actions = hope.into_iter().chain(append).chain([Action::Get(Empty {})]).chain(condition);
            actions.map(move |action| Op { key: self.key(partition), action: Some(action) })
        })
    }

    /// Whether an owner of the partition answers or votes with no epoch check, and so must keep within its
    /// lease. Any other is let ignore its lease, which shows that epochs alone keep writes safe.
    pub fn needs_lease(&self, partition: Partition) -> bool {
        let is_unlogged = |plan: &Plan| plan.protocol.voting() == Voting::WithDecision && plan.coordinator != partition;
        let needs_it =
            |txn: Txn| is_unlogged(&self.plans[txn]) || !self.writes(txn) || self.plans[txn].protocol.is_witnessed();
        self.txns().any(|txn| needs_it(txn) && self.plans[txn].participants.contains(&partition))
    }

    /// Whether the transaction's coordinator counts on leases or promises.
    pub(super) fn watches_the_clock(&self, txn: Txn) -> bool {
        let protocol = self.plans[txn].protocol;
        let rides_unlogged = protocol.voting() == Voting::WithDecision && !self.starts_locked;
        !protocol.asks_for_votes() || rides_unlogged || !self.writes(txn)
    }

    /// The partition's timers run out, and with them the leases of its owners before this epoch.
    pub fn time_outs(&self, partition: Partition, epoch: Epoch) -> Vec<Message> {
        let node = Address::Node(partition);
        let timers = self.txns().map(|txn| Body::Timeout(txn).cue(node));
        let lapses = (FIRST_EPOCH..epoch).filter(|_| self.needs_lease(partition)).flat_map(|ended| {
            let at_coordinators =
                self.txns().map(move |txn| Body::Lapsed(partition, ended).cue(Address::Coordinator(txn)));
            at_coordinators.chain([Body::Lapsed(partition, ended).cue(node)])
        });
        let promises = self.txns().any(|txn| !self.writes(txn)).then(|| Body::PromisesEnd.cue(node));
        promises.into_iter().chain(timers).chain(lapses).collect()
    }
}

/// A node's clock stands still, but for whole leases that run out.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Stage {
    settings: Settings,
    protocols: Vec<Protocol>,
    now: Moment,
    pub(super) has_lapsed: bool,
}

impl Stage {
    pub(crate) fn new(cast: &Cast) -> Self {
        let long = Duration::from_secs(3600);
        let settings = Settings {
            partitions: cast.partitions().end,
            unit: Duration::from_secs(1),
            lease: Duration::from_secs(8),
            commit_step: long,
            lock_wait: long,
            commit: long,
            checkpoint: long,
            txn_lifetime: long,
            most_extensions: 0,
            checkpoint_bytes: 1 << 20,
        };
        let protocols = cast.plans.iter().map(|plan| plan.protocol).collect();
        Self { settings, protocols, now: Moment::ZERO, has_lapsed: false }
    }

    pub(super) fn let_a_lease_pass(&mut self) {
        self.now += self.settings.lease;
    }
}

impl Surroundings for Stage {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn now(&self) -> Moment {
        self.now
    }

    fn wall_us(&self) -> u64 {
        START_US
    }

    fn random(&self) -> u64 {
        0
    }

    fn lease(&self) -> Result<Moment, Failure> {
        if self.has_lapsed {
            Err(Failure::unavailable("its lease has lapsed"))
        } else {
            Ok(self.now + self.settings.lease)
        }
    }

    /// They need not be in the registry.
    fn protocol(&self, code: u32) -> Result<Protocol, Failure> {
        Ok(*self.protocols.iter().find(|protocol| protocol.code() == code).expect("only the cast's are sent"))
    }

    fn check_room(&self, _: TxnId) -> Result<(), Failure> {
        Ok(())
    }

    fn log(&self, _: Protocol) -> LogTraits {
        LogTraits { checks_epochs: true, confirms_commits: false }
    }

    fn is_congested(&self) -> bool {
        false
    }
}
