//! The rules for slots and owners that every store applies alike.

use bytes::Bytes;

use crate::{Failure, Fence, Lease, LogOnce, Owner, Position, Record, State, limits};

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
        if record.participants.len().max(self.forward_to.len()) > limits::PARTITIONS as usize {
            return Err(Failure::invalid("the record names more partitions than a cluster can have"));
        }
        limits::check("the record", record.data.len(), limits::RECORD_BYTES)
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
