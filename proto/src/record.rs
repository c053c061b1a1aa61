//! The rules for slots and owners that every store applies alike.

use bytes::Bytes;

use crate::{Failure, Fence, Lease, LogOnce, Owner, Position, Record, State, limits};

/// No partition has this number. A released record can gain no field, so its proposal follows this.
const PROPOSAL_MARK: u32 = u32::MAX;

impl State {
    pub const fn decided(commit: bool) -> Self {
        if commit { Self::Commit } else { Self::Abort }
    }
}

impl Record {
    /// A record that holds nothing but a state.
    pub fn bare(state: State) -> Self {
        Self { state: state.into(), ..Self::default() }
    }

    /// What other partitions may see.
    pub fn without_data(&self) -> Self {
        Self { data: Bytes::new(), participants: self.participants.clone(), ..*self }
    }

    #[doc(hidden)]
    pub fn propose(&mut self, time_us: u64) {
        self.participants.extend([PROPOSAL_MARK, (time_us >> 32) as u32, time_us as u32]);
    }

    /// The participants, and the place in line that it proposes if it does.
    #[doc(hidden)]
    pub fn participants_and_proposal(&self) -> (&[u32], Option<u64>) {
        match &self.participants[..] {
            [named @ .., PROPOSAL_MARK, upper, lower] => (named, Some(u64::from(*upper) << 32 | u64::from(*lower))),
            named => (named, None),
        }
    }

    /// Whether it is no slot's value, but operations that a coordinator has handed to the acceptors.
    #[doc(hidden)]
    pub fn is_intent(&self) -> bool {
        self.state() == State::Empty && !self.data.is_empty()
    }

    /// Whether a scan lists it.
    pub fn needs_recovery(&self) -> bool {
        self.state() == State::Yes || !self.data.is_empty()
    }

    /// Sets the final state. Nobody needs an aborted transaction's data.
    pub fn decide(&mut self, commit: bool) {
        self.set_state(State::decided(commit));
        if !commit {
            self.strip();
        }
    }

    /// Whether a checkpoint that reaches `covered` has made the data of a decided slot needless.
    pub fn is_covered(&self, covered: Position) -> bool {
        self.position.is_some_and(|position| position < covered)
    }

    /// Drops all that a decided and checkpointed slot no longer needs.
    pub fn strip(&mut self) {
        *self = Self::bare(self.state());
    }

    /// Roughly the memory that a slot with this record takes.
    pub fn weight(&self) -> usize {
        const SLOT_OVERHEAD: usize = 128;
        SLOT_OVERHEAD + self.data.len() + 4 * self.participants.len()
    }
}

impl LogOnce {
    /// The termination protocol's write: abort, unless the slot is taken.
    pub fn abort(partition: u32, txn: crate::TxnId) -> Self {
        Self { partition, txn, record: Record::bare(State::Abort), ..Self::default() }
    }

    pub fn validate(&self) -> Result<(), Failure> {
        let record = &self.record;
        if !matches!(record.state(), State::Yes | State::Commit | State::Abort) {
            return Err(Failure::invalid("a slot can be written only with a yes, a commit or an abort"));
        }
        if record.state() == State::Abort && !record.data.is_empty() {
            return Err(Failure::invalid("an abort carries no data"));
        }
        self.check_size()
    }

    #[doc(hidden)]
    pub fn check_size(&self) -> Result<(), Failure> {
        if self.record.participants_and_proposal().0.len().max(self.forward_to.len()) > limits::PARTITIONS as usize {
            return Err(Failure::invalid("the record names more partitions than a cluster can have"));
        }
        limits::check("the record", self.record.data.len(), limits::RECORD_BYTES)
    }
}

impl Owner {
    /// Refuses a write made under an epoch that has ended.
    pub fn admit(&self, epoch: u64) -> Result<(), Failure> {
        if epoch < self.epoch { Err(Failure::fenced(self.epoch)) } else { Ok(()) }
    }

    /// Starts the epoch. Repeating the fence that started the current one succeeds.
    pub fn fence(&mut self, fence: &Fence) -> Result<(), Failure> {
        if fence.epoch <= self.epoch && (fence.epoch, fence.claim) != (self.epoch, self.claim) {
            return Err(Failure::fenced(self.epoch));
        }
        (self.epoch, self.claim) = (fence.epoch, fence.claim);
        Ok(())
    }

    /// Keeps the renewal, unless a later one overtook it.
    pub fn renew(&mut self, lease: &Lease) -> Result<(), Failure> {
        self.admit(lease.pulse.epoch)?;
        if lease.pulse > self.lease.pulse {
            self.lease = lease.clone();
        }
        Ok(())
    }
}
