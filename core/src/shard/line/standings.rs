//! When nothing that begins from now on can come before a stamp.
//!
//! It is not enough that a transaction's own participants have closed its time. One ahead of it here may not have
//! reached its other partition yet, and there a newcomer with a slow clock could still slip in front of both.
//! So partitions tell each other their *standing*, and a time is sure in either of two cases:
//!
//! - It is closed by every partition that can be reached through transactions which have yet to run before it.
//!   Each is asked as the vote is cast, so the answers arrive with the other votes.
//! - It is closed by all partitions of the cluster but one, and they have all the votes of every transaction before
//!   it. A newcomer then gets a later stamp from one of them, unless it uses only the silent partition, where it
//!   waits for those that have voted before it. So one partition without an owner blocks nothing.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use cornus_commit::{Partition, Plan};
use cornus_planted::{Bug, planted};
use cornus_proto::line_message::Kind;
use cornus_proto::{Partner, Standing, TxnId};

use super::Stamp;
use crate::shard::{Caller, Effect, Node, Shard};
use crate::wire;

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Standings {
    /// By each other partition of theirs, the members, at this one's proposals.
    partners: BTreeMap<Partition, BTreeSet<Stamp>>,
    /// Likewise, those of them that lack votes.
    undecided: BTreeSet<Stamp>,
    peers: BTreeMap<Partition, Peer>,
    /// These go out at the next turn, so that a busy partition sends few.
    owed: BTreeSet<Partition>,
    wanted_us: u64,
    asks_everyone: bool,
    pub(super) saved_us: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct Peer {
    heard: Standing,
    told_us: u64,
    asked_us: u64,
}

/// A standing stays true, so one that comes late only must not replace a later one. Each of these only rises.
fn worth(standing: &Standing) -> impl Ord + use<> {
    let partners_from_us: u128 = standing.partners.iter().map(|partner| u128::from(partner.from_us)).sum();
    (standing.closed_us, standing.undecided_us, Reverse(standing.partners.len()), partners_from_us)
}

impl Standings {
    pub(super) fn add(&mut self, proposal: Stamp, plan: &Plan, me: Partition) {
        for other in plan.others(me) {
            self.partners.entry(other).or_default().insert(proposal);
            self.undecided.insert(proposal);
        }
    }

    pub(super) fn decide(&mut self, proposal: Stamp) {
        self.undecided.remove(&proposal);
    }

    pub(super) fn remove(&mut self, proposal: Stamp, plan: &Plan) {
        self.undecided.remove(&proposal);
        for other in &plan.participants {
            if self.partners.get_mut(other).is_some_and(|shared| shared.remove(&proposal) && shared.is_empty()) {
                self.partners.remove(other);
            }
        }
    }

    pub(super) fn is_sure(&self, time_us: u64, me: Partition, partitions: u32) -> bool {
        let has_closed = |partition| self.peers.get(&partition).is_some_and(|peer| peer.heard.closed_us >= time_us);
        let has_settled = |peer: &&Peer| peer.heard.closed_us >= time_us && peer.heard.undecided_us > time_us;
        self.involved(time_us, me).into_iter().all(has_closed)
            || (self.undecided_us() > time_us
                && self.peers.values().filter(has_settled).count() + 2 >= partitions as usize)
    }

    pub(super) fn saved_by(&self, partition: Partition) -> u64 {
        self.peers.get(&partition).map_or(0, |peer| peer.heard.saved_us)
    }

    fn own_partners(&self) -> impl Iterator<Item = Partner> {
        let first = |(&partition, shared): (_, &BTreeSet<Stamp>)| {
            Some(Partner { partition, from_us: shared.first()?.since_us })
        };
        self.partners.iter().filter_map(first)
    }

    fn undecided_us(&self) -> u64 {
        self.undecided.first().map_or(u64::MAX, |first| first.since_us)
    }

    /// The other partitions that transactions up to this time lead to, as far as it has heard.
    fn involved(&self, time_us: u64, me: Partition) -> BTreeSet<Partition> {
        let (mut involved, mut next) = (BTreeSet::new(), self.own_partners().collect::<Vec<_>>());
        while let Some(Partner { partition, from_us }) = next.pop() {
            if from_us <= time_us
                && partition != me
                && involved.insert(partition)
                && !planted(Bug::OnlyParticipantsAsked)
            {
                next.extend(self.peers.get(&partition).into_iter().flat_map(|peer| &peer.heard.partners));
            }
        }
        involved
    }
}

impl<C: Caller> Shard<C> {
    /// Asks for this time to be closed. With `of_everyone`, also by those who have been asked before.
    pub(super) fn want_closed(&mut self, time_us: u64, of_everyone: bool) {
        let standings = &mut self.line.standings;
        standings.wanted_us = standings.wanted_us.max(time_us);
        standings.asks_everyone |= of_everyone;
        self.ask_for_a_turn();
    }

    pub(super) fn pass(&mut self, time_us: u64) {
        // A new owner begins above its ceiling, and tells nobody its standing until it has stored the next.
        let passed_us = self.line.clock.pass(time_us);
        self.raise_ceiling(passed_us);
    }

    pub(super) fn raise_ceiling(&mut self, time_us: u64) {
        if let Some(ceiling) = self.line.clock.ceiling_for(time_us) {
            self.effects.push(Effect::StoreCeiling(ceiling));
        }
    }

    pub(in crate::shard) fn ceiling_stored(&mut self, node: Node, ceiling: u64) {
        self.line.clock.has_stored(ceiling);
        self.ask_for_a_turn();
        self.release_ready(node);
    }

    pub(super) fn hear_standing(&mut self, node: Node, from: Partition, mut heard: Standing) {
        let partitions = node.settings().partitions;
        if from == self.partition || from >= partitions {
            return;
        }
        heard.partners.retain(|partner| partner.partition < partitions);
        let (is_asked, time_us) = (heard.wants_us > 0, heard.closed_us.max(std::mem::take(&mut heard.wants_us)));
        self.line.clock.hear(time_us, node.wall_us());
        self.pass(time_us);
        // Its partners will want to know as much, and need not ask.
        let Standings { partners, peers, owed, .. } = &mut self.line.standings;
        owed.extend(partners.keys().filter(|partner| peers.get(partner).is_none_or(|peer| peer.told_us < time_us)));
        owed.extend(is_asked.then_some(from));
        let known = &mut peers.entry(from).or_default().heard;
        let saved_us = heard.saved_us.max(known.saved_us);
        if worth(&heard) > worth(known) {
            *known = heard;
        }
        known.saved_us = saved_us;
        if !owed.is_empty() {
            self.ask_for_a_turn();
        }
        self.release_ready(node);
    }

    /// Whether hearing it could change anything, now or later.
    pub(crate) fn has_use_for(&self, from: Partition, standing: &Standing) -> bool {
        let known = self.line.standings.peers.get(&from).map(|peer| worth(&peer.heard));
        standing.wants_us > 0 || known.is_none_or(|known| worth(standing) > known)
    }

    pub(in crate::shard) fn send_standings(&mut self, node: Node) {
        let (me, line) = (self.partition, &mut self.line);
        let standings = &mut line.standings;
        if line.is_loading || (standings.wanted_us == 0 && standings.owed.is_empty()) {
            return;
        }
        let wanted_us = std::mem::take(&mut standings.wanted_us);
        let mut asked = standings.involved(wanted_us, me);
        asked.retain(|other| {
            standings.peers.get(other).is_none_or(|peer| peer.asked_us.max(peer.heard.closed_us) < wanted_us)
        });
        if std::mem::take(&mut standings.asks_everyone) {
            asked = (0..node.settings().partitions).filter(|&other| other != me).collect();
        }
        let owed = if line.clock.waits_for_ceiling() { BTreeSet::new() } else { std::mem::take(&mut standings.owed) };
        // It says nothing of later times.
        let (closed_us, saved_us) = (line.clock.closed(), standings.saved_us);
        let undecided_us = standings.undecided_us().min(closed_us.saturating_add(1));
        let partners = standings.own_partners().filter(|partner| partner.from_us <= closed_us).collect();
        let own = Standing { closed_us, wants_us: 0, undecided_us, saved_us, partners };
        for &other in asked.union(&owed) {
            let (peer, wants_us) =
                (standings.peers.entry(other).or_default(), if asked.contains(&other) { wanted_us } else { 0 });
            (peer.told_us, peer.asked_us) = (closed_us, peer.asked_us.max(wants_us));
            let standing = Kind::Standing(Standing { wants_us, ..own.clone() });
            self.effects.push(Effect::Tell(other, wire::line(TxnId::default(), me, standing)));
        }
    }
}

#[cfg(test)]
mod tests {
    use cornus_commit::Protocol;

    use super::*;
    use crate::rehearsal::{Cast, Sender, Stage};
    use crate::shard::{Ceilings, Rows, Seen, Tickets};

    #[test]
    fn a_new_owner_answers_for_a_time_that_its_predecessor_had_closed() {
        let plan = Plan { protocol: Protocol::ORDERED, coordinator: 0, participants: vec![0, 1] };
        let (node, ceiling) = (&Stage::new(&Cast::of(vec![plan])), 1 << 55);
        let mut shard =
            Shard::<Sender>::new(0, 2, Rows::default(), TxnId::default(), Tickets::default(), Seen::default());
        shard.succeed(Ceilings::stored(&[Ceilings::name(ceiling + 1)]).unwrap(), node);
        shard.hear_standing(node, 1, Standing { wants_us: 5, ..Standing::default() });
        let stored = shard.effects.0.iter().find_map(|effect| match effect {
            Effect::StoreCeiling(ceiling) => Some(*ceiling),
            _ => None,
        });
        shard.ceiling_stored(node, stored.expect("it stores a ceiling"));
        shard.send_standings(node);
        assert!(shard.effects.0.iter().any(|effect| matches!(effect, Effect::Tell(1, _))));
    }
}
