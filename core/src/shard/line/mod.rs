//! Transactions that agree on a place in line, and run after their decision.
//!
//! A participant *joins* its line once no lock is in the way and it can promise that the operations succeed in
//! any order. It logs them with a proposed time. The highest proposal is the transaction's *stamp*, and those
//! that conflict run in the order of their stamps. To transactions that lock, a member holds its keys' locks.
//!
//! That order is serial. It must also respect real time, though the times come from clocks that may be wrong:
//! nothing that begins after a transaction has run may come before it, however indirectly. `standings.rs` says
//! when that is sure.
//!
//! | File | Has |
//! |---|---|
//! | `join.rs`, `escrow.rs` | The promise |
//! | `member.rs`, `hearing.rs` | Votes, and termination |
//! | `turn.rs` | When a member runs, and when its decision may be logged |
//! | `clock.rs`, `standings.rs` | The times that a partition has closed, and what it knows of the others' |

mod clock;
mod escrow;
mod hearing;
mod join;
mod member;
mod standings;
mod turn;

use std::collections::{BTreeMap, BTreeSet};

pub use clock::Ceilings;
pub(super) use clock::Clock;
use cornus_commit::Partition;
use cornus_proto::{LineVote, TxnId};
use escrow::Escrow;
pub(super) use member::{Member, Origin};
use standings::Standings;
use turn::Unlogged;

use super::claims::{Age, Claims};
use super::key::Key;
use crate::Moment;

/// A time, and the transaction's id to break ties.
type Stamp = Age;

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Line {
    /// Each member at its stamp, or at this partition's proposal until that is known.
    pub(super) places: Claims,
    /// Those whose stamp is not known, in the order in which they came.
    unstamped: Claims,
    arrivals: u64,
    escrow: Escrow,
    pub(super) clock: Clock,
    standings: Standings,
    /// Those that only wait to be sure of real time.
    ready: BTreeSet<Stamp>,
    early: BTreeMap<TxnId, Early>,
    pub(super) unlogged: Unlogged,
    /// While the log is replayed, a member that belongs in front may be yet to come.
    pub(super) is_loading: bool,
    /// Meanwhile, by key, the members that write it and that no later lock waits for yet.
    pub(super) replayed_writers: BTreeMap<Key, Vec<TxnId>>,
}

/// What the other participants have said of a transaction that has not voted here.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct Early {
    votes: BTreeMap<Partition, LineVote>,
    result_bytes: BTreeMap<Partition, u64>,
    since: Moment,
}

impl Line {
    pub(super) fn is_empty(&self) -> bool {
        self.places.is_empty() && self.unstamped.is_empty() && self.ready.is_empty() && self.escrow.is_empty()
    }
}
