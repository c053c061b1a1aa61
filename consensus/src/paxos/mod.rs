//! Paxos with one instance for each slot, as state machines with no I/O.
//!
//! One party may use a slot's first ballot without phase 1: the partition's owner, or under a
//! direct protocol the coordinator. Everyone else runs both phases at a higher ballot.
//!
//! A new owner must learn every yes that can ever be chosen, though a yes that reached a minority
//! may hide from it. So it takes over in four steps:
//!
//! 1. Survey a majority, which fences it: no first ballot of an old epoch is accepted there again.
//! 2. Choose again, at a higher ballot, whatever the survey showed. All that was chosen is among it.
//! 3. Close the old epochs on a majority. From then on phase 1 treats their first-ballot records
//!    as void, so abort is chosen in their place.
//! 4. Survey those closed acceptors again, and settle each slot that is new. A terminator whose
//!    phase 1 saw no closed acceptor has left its promise on one of them.
//!
//! Such a terminator may choose a yes, and the commit may follow, after those acceptors answered.
//! The new owner then learns of a commit whose record it has not seen, and surveys once more for it.

mod acceptor;
mod handover;
mod intents;
mod proposer;
mod survey;

pub use acceptor::{Acceptor, Handled};
#[doc(hidden)]
pub use handover::has_joined;
pub use proposer::{Proposer, Step};
pub use survey::{Finding, Survey};

pub const fn majority(acceptors: usize) -> usize {
    acceptors / 2 + 1
}
