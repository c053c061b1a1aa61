//! Refuses writes before the disk is full, since a full disk stops the node.
//!
//! What is held in reserve lets it go on with snapshots, trims, deletes and leases, which is how space
//! is freed. A group refuses only once no majority has room, so one small disk stops no writes.

use std::collections::BTreeMap;
use std::sync::Arc;

use cornus_consensus::disk::{Disk, Space};
use cornus_consensus::paxos::majority;
use cornus_consensus::raft::{Group, Peers};
use cornus_net::env::{self, Instant};
use cornus_proto::log_call::Call;
use cornus_proto::{Body, Failure, Record, Redo, Shortage, WriteKeys};
use parking_lot::Mutex;
use prost::Message;

use crate::compaction::Sizes;
use crate::service::Service;
use crate::state::LogState;

/// Beside room for the next snapshots and merges, the reserve has this many times what the log grows between two.
const LOGS_IN_RESERVE: u64 = 4;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    #[default]
    Ample,
    /// Only writes that lead to space being freed are taken.
    Short,
    /// No data at all is taken.
    Exhausted,
}

pub(crate) struct Room {
    /// This node's name.
    me: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    level: Level,
    space: Option<Space>,
    /// The other nodes that are short, each until it has stopped saying so.
    others: BTreeMap<String, (Level, Instant)>,
}

impl Room {
    pub(crate) fn new(me: &str) -> Self {
        Self { me: me.to_owned(), state: Mutex::default() }
    }

    pub(crate) fn is_short(&self) -> bool {
        self.state.lock().level > Level::Ample
    }

    pub(crate) fn free_bytes(&self) -> Option<u64> {
        self.state.lock().space.map(|space| space.free_bytes)
    }

    pub(crate) fn hear(&self, node: &str, shortage: Shortage, until: Instant) {
        let level = if shortage.exhausted { Level::Exhausted } else { Level::Short };
        self.state.lock().others.insert(node.to_owned(), (level, until));
    }

    /// For a new vote at this node's acceptor. Proposers need only a majority of those.
    pub(crate) fn check_vote(&self, record: &Record) -> Result<(), Failure> {
        let level = self.state.lock().level;
        if level > Level::Ample && refuses_record(level, record) { Err(refusal(&self.me)) } else { Ok(()) }
    }

    /// For a call to a group that this node leads.
    pub(crate) fn check_call(&self, group: &Group<LogState>, call: &Call) -> Result<(), Failure> {
        let Some((level, node)) = self.shortage_in(group) else { return Ok(()) };
        let is_refused = match call {
            Call::LogOnce(write) => refuses_record(level, &write.record),
            Call::CompareAndSwap(swap) => swap.value.is_some(),
            // A checkpoint must be written before slots can be trimmed.
            Call::WriteBlob(write) => write.value.is_some() && level == Level::Exhausted,
            _ => false,
        };
        if is_refused { Err(refusal(&node)) } else { Ok(()) }
    }

    pub(crate) fn check_write(&self, group: &Group<LogState>, write: &WriteKeys) -> Result<(), Failure> {
        let shortage = self.shortage_in(group).filter(|_| write.writes.iter().any(|write| write.value.is_some()));
        shortage.map_or(Ok(()), |(_, node)| Err(refusal(&node)))
    }

    /// The worst level in the majority that has most room, and whose it is.
    fn shortage_in(&self, group: &Group<LogState>) -> Option<(Level, String)> {
        let state = self.state.lock();
        if (state.level == Level::Ample && state.others.is_empty()) || !group.is_serving() {
            return None;
        }
        let level_of = |name: &str| match state.others.get(name) {
            _ if name == self.me => state.level,
            Some(&(level, _)) => level,
            None => Level::Ample,
        };
        let mut levels: Vec<_> = group.voters().into_iter().map(|voter| (level_of(&voter.name), voter.name)).collect();
        levels.sort();
        let worst = majority(levels.len()) - 1;
        levels.into_iter().nth(worst).filter(|(level, _)| *level > Level::Ample)
    }
}

/// The hint tells callers that trying again at once is of no use.
fn refusal(node: &str) -> Failure {
    let message =
        format_args!("the disk of {node} is nearly full; only reads and deletes are served until it has room");
    Failure { hint: Some(node.to_owned()), ..Failure::overloaded(message) }
}

fn refuses_record(level: Level, record: &Record) -> bool {
    !record.data.is_empty() && (level == Level::Exhausted || !only_deletes(record))
}

/// The one place where storage looks into a slot's data. Whatever it cannot read counts as a write.
fn only_deletes(record: &Record) -> bool {
    Redo::decode(record.data.clone()).is_ok_and(|redo| {
        !redo.parts.is_empty() && redo.parts.iter().flat_map(|part| &part.writes).all(|write| write.value.is_none())
    })
}

fn level(space: Space, snapshot_bytes: u64, compact_bytes: u64) -> Level {
    let margin = (LOGS_IN_RESERVE * compact_bytes).min(space.total_bytes / 4);
    match space.free_bytes.saturating_sub(snapshot_bytes) {
        spare if spare < margin / 4 => Level::Exhausted,
        spare if spare < margin => Level::Short,
        _ => Level::Ample,
    }
}

/// Follows the free space, and tells the other nodes while it is short.
pub(crate) async fn watch<Never>(service: &Service, peers: &Peers, disk: Arc<dyn Disk>, compact_bytes: u64) -> Never {
    let me = service.endpoint.name();
    loop {
        let measured = disk.clone();
        let space = env::blocking(move || measured.space()).await;
        let level = space.map_or(Level::Ample, |space| level(space, Sizes::of(service).rewritten(), compact_bytes));
        let before = {
            let (mut state, now) = (service.room.state.lock(), env::now());
            state.others.retain(|_, (_, until)| now < *until);
            state.space = space;
            std::mem::replace(&mut state.level, level)
        };
        match (before, level) {
            (Level::Ample, Level::Short | Level::Exhausted) => tracing::warn!("the disk of {me} is nearly full"),
            (Level::Short | Level::Exhausted, Level::Ample) => tracing::info!("the disk of {me} has room again"),
            _ => {}
        }
        if level > Level::Ample {
            let roster = service.endpoint.roster();
            let others = roster.seats.iter().filter(|seat| seat.member.name != me);
            for link in others.filter_map(|seat| peers.link(&seat.member).ok()).filter(|link| link.revision() >= 1) {
                link.send(Body::Shortage(Shortage { exhausted: level == Level::Exhausted }));
            }
        }
        env::sleep(service.endpoint.cluster().timers.unit()).await;
    }
}
