//! Chooses a checkpoint for each partition, and the transactions to replay on it, so that each
//! transaction is there whole or not at all.
//!
//! A minority's folders may end at a different moment for each partition, and an acceptor may have
//! missed votes. A transaction with a vote missing is left out. It may have committed all the same, and
//! logged writes are values and not operations, so what came later on its keys is left out too.
//!
//! A transaction may also be missing with no trace but a gap among the positions. Its keys are unknown,
//! so all that follows the gap is left out. Aborts and direct protocols leave harmless gaps, which only a
//! later checkpoint's list of transactions can tell from these.
//!
//! A checkpoint that may hold any of this gives way to the one before it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use cornus_commit::LogKind;
use cornus_proto::{Checkpoint, Op, Position, RedoPart, TxnId};

use super::evidence::{Base, Evidence, Txn};

#[derive(Clone, Copy)]
pub(super) struct Delays {
    /// How long after one vote of a transaction the last may come, since that may have waited for locks.
    pub(super) voting_us: u64,
    /// How long after its votes a transaction has surely been applied.
    pub(super) settling_us: u64,
}

pub(super) struct Settled<'a> {
    evidence: &'a Evidence,
    delays: Delays,
    /// By partition, an index into its bases.
    chosen: Vec<usize>,
    /// By partition: see [`Evidence::strangers`]. Empty where gaps are harmless.
    strangers: Vec<Vec<bool>>,
    aborted: BTreeSet<TxnId>,
    /// They may have committed.
    pub(super) left_out: BTreeSet<TxnId>,
}

impl<'a> Settled<'a> {
    /// The error is a partition whose oldest checkpoint may hold a transaction that cannot be made whole.
    pub(super) fn wholly(evidence: &'a Evidence, delays: Delays) -> Result<Self, u32> {
        Self::newest(evidence, delays).go_back_until_whole()
    }

    fn go_back_until_whole(mut self) -> Result<Self, u32> {
        loop {
            self.judge_each();
            while self.leave_out_dependants() {}
            let is_tainted = |&partition: &u32| {
                self.holds_left_out(partition)
                    || self.holds_half_a_stranger(partition)
                    || self.holds_half_a_nameless(partition)
            };
            let Some(partition) = self.partitions().find(is_tainted) else { return Ok(self) };
            let chosen = &mut self.chosen[partition as usize];
            *chosen = chosen.checked_sub(1).ok_or(partition)?;
        }
    }

    /// Takes gaps to be harmless. If halves remain even so, it gives the newest checkpoints, and whatever is
    /// left of each transaction that is known to have committed.
    pub(super) fn at_any_price(evidence: &'a Evidence, delays: Delays) -> Self {
        let trusting =
            || Self { strangers: vec![Vec::new(); evidence.partitions.len()], ..Self::newest(evidence, delays) };
        let has_all = evidence.partitions.iter().all(|partition| partition.is_held);
        if let Some(Ok(whole)) = has_all.then(|| trusting().go_back_until_whole()) {
            return whole;
        }
        let mut settled = trusting();
        settled.judge_each();
        settled.left_out.retain(|id| evidence.txns[id].committed_us.is_none());
        settled
    }

    fn newest(evidence: &'a Evidence, delays: Delays) -> Self {
        let chosen = evidence.partitions.iter().map(|partition| partition.bases.len() - 1).collect();
        // A majority has every vote that counted, so a gap there is a harmless one.
        let is_whole = evidence.partitions.iter().all(|partition| partition.is_whole);
        let partitions = 0..evidence.partitions.len() as u32;
        let strangers =
            partitions.map(|partition| if is_whole { Vec::new() } else { evidence.strangers(partition) }).collect();
        Self { evidence, delays, chosen, strangers, aborted: BTreeSet::new(), left_out: BTreeSet::new() }
    }

    fn partitions(&self) -> impl Iterator<Item = u32> + use<> {
        0..self.chosen.len() as u32
    }

    pub(super) fn base(&self, partition: u32) -> &'a Base {
        &self.evidence.partitions[partition as usize].bases[self.chosen[partition as usize]]
    }

    /// What to apply to the partition's checkpoint, in order. Operations, where there are any, stand for the writes.
    pub(super) fn replay(&self, partition: u32) -> impl Iterator<Item = (&'a RedoPart, Option<&'a Vec<Op>>)> {
        let kept = self.uncovered(partition).into_iter().filter(|(id, _)| !self.left_out.contains(id));
        kept.map(move |(id, part)| (part, self.evidence.txns[&id].ops.get(&partition)))
    }

    fn uncovered(&self, partition: u32) -> Vec<(TxnId, &'a RedoPart)> {
        let parts = self.evidence.txns.iter().filter_map(|(&id, txn)| Some((id, txn.parts.get(&partition)?)));
        let is_wanted = |(id, part): &(TxnId, &RedoPart)| {
            !self.aborted.contains(id) && !self.base(partition).covers(*id, part.position)
        };
        let mut parts: Vec<_> = parts.filter(is_wanted).collect();
        parts.sort_by_key(|(_, part)| part.position);
        self.as_they_ran(parts)
    }

    /// Those in line ran by their stamps, and before any that later took a lock on one of their keys.
    fn as_they_ran(&self, by_position: Vec<(TxnId, &'a RedoPart)>) -> Vec<(TxnId, &'a RedoPart)> {
        let (mut order, mut line, mut last_on_key) = (Vec::new(), BTreeMap::new(), HashMap::new());
        for (id, part) in by_position {
            let keys = part.writes.iter().map(|write| &write.key);
            if let Some(time_us) = self.evidence.txns[&id].stamp_us {
                for key in keys {
                    let last = last_on_key.entry(key).or_insert((time_us, id));
                    *last = (time_us, id).max(*last);
                }
                line.insert((time_us, id), (id, part));
                continue;
            }
            if let Some(&last) = keys.filter_map(|key| last_on_key.get(key)).max() {
                order.extend(line.extract_if(..=last, |_, _| true).map(|(_, ran)| ran));
            }
            order.push((id, part));
        }
        order.extend(line.into_values());
        order
    }

    /// The voters whose vote is neither in the folders nor behind their checkpoint.
    fn missing(&self, id: TxnId, txn: &Txn) -> Vec<u32> {
        let is_behind = |base: &Base| {
            // An acceptor never catches up with what it missed, but checkpoints do.
            let seen_us = txn.last_vote_us.max(id.micros);
            let voted_us = txn
                .committed_us
                .map_or(seen_us.saturating_add(self.delays.voting_us), |committed| committed.max(seen_us));
            let ended_us = voted_us.saturating_add(self.delays.settling_us);
            let ended_before =
                txn.log() == LogKind::Quorum && ended_us < base.begun_us && !base.checkpoint.pending.contains(&id);
            id < base.checkpoint.floor || ended_before
        };
        let is_missing =
            |voter: &u32| !txn.voted.contains(voter) && !txn.trimmed.contains(voter) && !is_behind(self.base(*voter));
        txn.voters().into_iter().filter(is_missing).collect()
    }

    fn judge_each(&mut self) {
        let (mut aborted, mut left_out) = (BTreeSet::new(), BTreeSet::new());
        for (&id, txn) in &self.evidence.txns {
            let (missing, is_undecided) = (self.missing(id, txn), txn.committed_us.is_none());
            let is_sure =
                |voter: &u32| self.evidence.partitions[*voter as usize].is_whole && !txn.intended.contains(voter);
            let never_voted = is_undecided && missing.iter().any(is_sure);
            let is_in_doubt = is_undecided && (txn.may_have_aborted() || !txn.voters().is_subset(&txn.voted));
            let needs_replay =
                txn.parts.iter().any(|(&partition, part)| !self.base(partition).covers(id, part.position));
            if txn.has_aborted() || never_voted {
                aborted.insert(id);
            } else if !missing.is_empty() || (is_in_doubt && needs_replay) {
                left_out.insert(id);
            }
        }
        (self.aborted, self.left_out) = (aborted, left_out);
    }

    /// True if it found any.
    fn leave_out_dependants(&mut self) -> bool {
        let before = self.left_out.len();
        for partition in self.partitions() {
            let (mut keys, doubtful) = (HashSet::new(), self.doubtful_from(partition));
            for (id, part) in self.uncovered(partition) {
                let follows_a_gap = doubtful.is_some_and(|from| part.position >= from);
                if self.left_out.contains(&id)
                    || follows_a_gap
                    || part.writes.iter().any(|write| keys.contains(&write.key))
                {
                    self.left_out.insert(id);
                    keys.extend(part.writes.iter().map(|write| &write.key));
                }
            }
        }
        self.left_out.len() > before
    }

    /// The position from which the partition's votes may follow from one that is lost.
    fn doubtful_from(&self, number: u32) -> Option<Position> {
        let (partition, strangers) = (&self.evidence.partitions[number as usize], &self.strangers[number as usize]);
        let is_known = |id: &TxnId| {
            let has_vote = |txn: &Txn| {
                txn.voted.contains(&number) || txn.parts.contains_key(&number) || txn.trimmed.contains(&number)
            };
            self.evidence.txns.get(id).is_some_and(has_vote)
        };
        // What was under way at a checkpoint has its position before the horizon, and so leaves no gap after it.
        let first_gap = |after: &Checkpoint, until| match after.pending.iter().all(is_known) {
            true => partition.first_gap(after.horizon, until),
            false => Some(after.horizon),
        };
        if let Some(later) = (self.chosen[number as usize] + 1..strangers.len()).find(|&later| strangers[later]) {
            let [before, later] = [later - 1, later].map(|index| &partition.bases[index].checkpoint);
            return first_gap(before, Some(later.horizon)).or(Some(before.horizon));
        }
        let is_wary = !strangers.is_empty() && self.evidence.may_have_holes;
        first_gap(&partition.bases.last().filter(|_| is_wary)?.checkpoint, None)
    }

    /// Whether its checkpoint has a transaction with unknown participants, which another partition may lack.
    fn holds_half_a_stranger(&self, number: u32) -> bool {
        let Evidence { partitions, .. } = self.evidence;
        let bases = partitions[number as usize].bases.iter().zip(&self.strangers[number as usize]);
        let with_strangers =
            bases.take(self.chosen[number as usize] + 1).filter(|(_, adds_strangers)| **adds_strangers);
        let Some(until_us) = with_strangers.map(|(base, _)| base.begun_us.max(base.stored_us)).max() else {
            return false;
        };
        self.partitions().any(|other| other != number && self.may_lack_votes(other, until_us))
    }

    /// Whether the partition's acceptor may have missed a vote up to this time, and its checkpoint too.
    fn may_lack_votes(&self, number: u32, until_us: u64) -> bool {
        let has_them = self.base(number).begun_us > until_us.saturating_add(self.delays.settling_us);
        let took_no_part =
            self.doubtful_from(number).is_none() && self.evidence.partitions[number as usize].latest_vote_us > until_us;
        !has_them && !took_no_part
    }

    /// A commit that a snapshot has trimmed no longer names its participants. Any partition may be one,
    /// so each must show it, or be complete up to the time by which it had voted.
    fn holds_half_a_nameless(&self, number: u32) -> bool {
        let Evidence { partitions, txns, lifetime_us, .. } = self.evidence;
        let oldest = &partitions[number as usize].bases[0];
        let voted_by = |id: &TxnId| id.micros.saturating_add(*lifetime_us).min(oldest.begun_us.max(oldest.stored_us));
        self.partitions().filter(|&other| !partitions[other as usize].is_whole).any(|other| {
            let latest_unseen = |on_quorum_log: bool| {
                let is_unseen = |txn: &Txn| txn.trimmed.contains(&number) && !txn.trimmed.contains(&other);
                let mut nameless =
                    txns.iter().filter(|(_, txn)| txn.plan.is_none() && txn.was_on_quorum_log == on_quorum_log);
                nameless.rfind(|(_, txn)| is_unseen(txn)).map(|(id, _)| voted_by(id))
            };
            latest_unseen(false).is_some_and(|until_us| partitions[other as usize].reach_us() < until_us)
                || latest_unseen(true).is_some_and(|until_us| self.may_lack_votes(other, until_us))
        })
    }

    /// Whether its checkpoint may hold writes of a transaction that is left out.
    fn holds_left_out(&self, partition: u32) -> bool {
        let base = self.base(partition);
        self.left_out.iter().any(|id| {
            let txn = &self.evidence.txns[id];
            match txn.parts.get(&partition) {
                // Rows are copied while commits go on, so a checkpoint holds more than it covers.
                Some(part) => {
                    base.covers(*id, part.position) || txn.committed_us.is_some_and(|at_us| at_us <= base.stored_us)
                }
                None if txn.voted.contains(&partition) => false,
                None if txn.trimmed.contains(&partition) => true,
                None => {
                    let missed_by_acceptor = txn.log() == LogKind::Quorum && txn.voters().contains(&partition);
                    missed_by_acceptor && txn.committed_us.is_some() && id.micros <= base.stored_us
                }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use cornus_commit::Protocol;
    use cornus_proto::op::Action;
    use cornus_proto::{LoggedOps, Record, Redo, State, Write};
    use cornus_storage_node::remains::{Seen, Sighting};
    use prost::Message;

    use super::super::evidence::Partition;
    use super::*;

    const SETTLING_US: u64 = 10;
    const DELAYS: Delays = Delays { voting_us: 4 * SETTLING_US, settling_us: SETTLING_US };

    fn position(sequence: u64) -> Position {
        Position { epoch: 1, sequence }
    }

    /// Two partitions. A transaction's number is also its time.
    struct Story(Evidence, Protocol);

    impl Story {
        fn under(protocol: Protocol) -> Self {
            let partition = |_| Partition { bases: vec![Base::default()], is_held: true, ..Partition::default() };
            Self(Evidence { partitions: [0, 1].map(partition).into(), ..Evidence::default() }, protocol)
        }

        fn hear(&mut self, txn: u64, partition: u32, seen: Seen) {
            self.0.hear(partition, self.1.log(), &Sighting { txn: TxnId::first_at(txn), at_us: txn, seen }).unwrap();
        }

        /// In the first of its `participants`, with partition 0 as its coordinator.
        fn vote(&mut self, txn: u64, participants: &[u32], sequence: u64, key: &'static str, state: State) {
            let (partition, position) = (participants[0], position(sequence));
            let writes = vec![Write { key: key.into(), value: Some(txn.to_string().into()), offset: None }];
            let data =
                Redo { version: 1, parts: vec![RedoPart { partition, position, writes }] }.encode_to_vec().into();
            let (protocol, participants) = (self.1.code(), participants.to_vec());
            let record = Record { protocol, participants, position: Some(position), data, ..Record::bare(state) };
            self.hear(txn, partition, Seen::Written(record));
        }

        fn yes(&mut self, txn: u64, participants: &[u32], sequence: u64, key: &'static str) {
            self.vote(txn, participants, sequence, key, State::Yes);
        }

        /// Without a proposal, it is an intent.
        fn ops(&mut self, txn: u64, participants: &[u32], key: &'static str, proposal: Option<(u64, u64)>) {
            let ops = vec![Op { key: key.into(), action: Some(Action::Put(txn.to_string().into())) }];
            let data =
                [Redo { version: 3, parts: Vec::new() }.encode_to_vec(), LoggedOps { ops }.encode_to_vec()].concat();
            let mut record = Record {
                protocol: self.1.code(),
                participants: participants.to_vec(),
                data: data.into(),
                ..Record::default()
            };
            if let Some((sequence, time_us)) = proposal {
                (record.state, record.position) = (State::Yes.into(), Some(position(sequence)));
                record.propose(time_us);
            }
            self.hear(txn, participants[0], Seen::Written(record));
        }

        fn checkpoint(&mut self, partition: usize, horizon: u64, at_us: u64) {
            let checkpoint = Checkpoint { horizon: position(horizon), ..Checkpoint::default() };
            self.0.partitions[partition].bases.push(Base {
                checkpoint,
                begun_us: at_us,
                stored_us: at_us,
                added: None,
            });
        }

        /// For each partition: the checkpoint's horizon, and the transactions replayed on it.
        fn settled(&self) -> [(u64, String); 2] {
            let settled = Settled::wholly(&self.0, DELAYS).unwrap();
            [0, 1].map(|partition| {
                let values = settled.replay(partition).map(|(part, ops)| match ops.map(|ops| &ops[0].action) {
                    Some(Some(Action::Put(value))) => value.escape_ascii().to_string(),
                    _ => part.writes[0].value.as_ref().unwrap().escape_ascii().to_string(),
                });
                (settled.base(partition).checkpoint.horizon.sequence, values.collect::<Vec<_>>().join(" "))
            })
        }

        fn replayed(&self) -> [String; 2] {
            self.settled().map(|(_, replayed)| replayed)
        }
    }

    #[test]
    fn those_in_line_are_replayed_by_their_highest_proposals_and_before_a_later_lock() {
        let mut story = Story::under(Protocol::ORDERED);
        story.ops(1, &[0, 1], "a", Some((0, 10)));
        story.ops(1, &[1, 0], "x", Some((0, 30)));
        story.ops(2, &[0], "a", Some((1, 20)));
        story.1 = Protocol::PAXOS_COMMIT;
        story.vote(3, &[0], 2, "b", State::Commit);
        story.vote(4, &[0], 3, "a", State::Commit);
        assert_eq!(story.replayed(), ["3 2 1 4", "1"]);
    }

    #[test]
    fn one_that_may_have_been_answered_on_its_intents_is_named_as_left_out() {
        let mut story = Story::under(Protocol::MDCC_FAST);
        story.0.partitions.iter_mut().for_each(|partition| partition.is_whole = true);
        story.yes(1, &[0, 1], 0, "a");
        story.ops(1, &[1, 0], "x", None);
        assert_eq!(story.replayed(), ["", ""]);
        assert_eq!(Settled::wholly(&story.0, DELAYS).unwrap().left_out, [TxnId::first_at(1)].into());
    }

    #[test]
    fn a_transaction_with_a_vote_missing_goes_with_all_that_follow_from_it() {
        let mut story = Story::under(Protocol::CORNUS);
        story.yes(1, &[0, 1], 0, "a");
        story.yes(1, &[1, 0], 0, "x");
        story.yes(2, &[0, 1], 1, "a");
        story.yes(3, &[0, 1], 2, "a");
        story.yes(3, &[1, 0], 2, "y");
        story.vote(4, &[1], 3, "y", State::Commit);
        story.vote(5, &[0], 3, "b", State::Commit);
        assert_eq!(story.replayed(), ["1 5", "1"]);
        // With a majority's folders, the vote was never cast, and nothing follows from it.
        story.0.partitions[1].is_whole = true;
        assert_eq!(story.replayed(), ["1 3 5", "1 3 4"]);
    }

    #[test]
    fn an_abort_counts_only_in_a_voters_slot() {
        let mut story = Story::under(Protocol::CORNUS);
        for txn in [1, 2] {
            story.yes(txn, &[0, 1], txn, "a");
            story.yes(txn, &[1, 0], txn, "x");
        }
        story.hear(1, 1, Seen::Decided(false));
        story.1 = Protocol::PAXOS_COMMIT;
        story.hear(2, 1, Seen::Decided(false));
        assert_eq!(story.replayed(), ["2", "2"]);
    }

    #[test]
    fn two_phase_commit_needs_its_coordinators_record() {
        let mut story = Story::under(Protocol::TWO_PC);
        story.yes(1, &[1, 0], 0, "x");
        assert_eq!(story.replayed(), ["", ""]);
        story.vote(1, &[0, 1], 0, "a", State::Commit);
        assert_eq!(story.replayed(), ["1", "1"]);
    }

    #[test]
    fn a_checkpoint_that_holds_half_gives_way_or_fails_the_salvage() {
        let mut story = Story::under(Protocol::CORNUS);
        story.vote(1, &[0], 0, "a", State::Commit);
        story.checkpoint(0, 1, 1);
        story.vote(2, &[0], 1, "a", State::Commit);
        story.yes(3, &[0, 1], 2, "b");
        story.checkpoint(0, 3, 100);
        assert_eq!(story.settled()[0], (1, "2".to_owned()));
        story.0.partitions[0].bases.drain(..2);
        assert_eq!(Settled::wholly(&story.0, DELAYS).err(), Some(0));
    }

    #[test]
    fn a_trimmed_commit_needs_every_other_copy_to_show_it_or_to_reach_past_it() {
        for protocol in [Protocol::CORNUS, Protocol::PAXOS_COMMIT] {
            let trimmed_in_the_first = || {
                let mut story = Story::under(protocol);
                story.0.lifetime_us = 1000;
                story.0.partitions[0].bases.clear();
                story.checkpoint(0, 1, 20);
                story.hear(5, 0, Seen::Trimmed);
                story.vote(10, &[1], 0, "x", State::Commit);
                story
            };
            let is_whole_after = |change: &dyn Fn(&mut Story)| {
                let mut story = trimmed_in_the_first();
                change(&mut story);
                Settled::wholly(&story.0, DELAYS).is_ok()
            };
            assert!(!is_whole_after(&|_| {}), "it may have voted as late as the checkpoint");
            assert!(is_whole_after(&|story| story.0.partitions[1].is_whole = true));
            assert!(is_whole_after(&|story| story.vote(21, &[1], 1, "y", State::Commit)));
            // An acceptor's silence proves nothing, and a gap may be the very vote.
            let on_raft = protocol == Protocol::CORNUS;
            assert_eq!(is_whole_after(&|story| story.0.partitions[1].dated_us = 21), on_raft);
            assert_eq!(is_whole_after(&|story| story.vote(21, &[1], 2, "y", State::Commit)), on_raft);
        }
    }

    #[test]
    fn nothing_after_a_gap_is_kept_until_a_checkpoint_shows_it_harmless() {
        let mut story = Story::under(Protocol::PAXOS_COMMIT);
        story.vote(1, &[0], 0, "a", State::Commit);
        story.vote(3, &[0], 2, "b", State::Commit);
        assert_eq!(story.replayed(), ["1", ""]);
        assert_eq!(Settled::at_any_price(&story.0, DELAYS).replay(0).count(), 2);

        // Partition 1 was not heard from since, so it may lack its half of a stranger.
        story.checkpoint(0, 3, 4);
        for (added, settled) in [(&[1, 3][..], (3, "")), (&[1, 2, 3], (0, "1"))] {
            story.0.partitions[0].bases[1].added =
                Some(added.iter().map(|&txn| TxnId::first_at(txn).fingerprint()).collect());
            assert_eq!(story.settled()[0], (settled.0, settled.1.to_owned()));
        }
        story.checkpoint(1, 0, 4 + SETTLING_US * 2);
        assert_eq!(story.settled()[0], (3, String::new()));
    }

    #[test]
    fn a_vote_that_may_have_waited_for_locks_is_not_taken_to_be_in_an_early_checkpoint() {
        let mut story = Story::under(Protocol::PAXOS_COMMIT);
        story.yes(2, &[0, 1], 0, "a");
        story.checkpoint(1, 0, 2 + SETTLING_US * 2);
        story.checkpoint(0, 1, 2 + SETTLING_US * 20);
        assert_eq!(story.settled()[0], (0, String::new()));
    }

    #[test]
    fn a_vote_that_the_acceptor_missed_is_lost_until_a_checkpoint_has_it() {
        let mut story = Story::under(Protocol::PAXOS_COMMIT);
        story.vote(1, &[1], 0, "x", State::Commit);
        story.yes(2, &[0, 1], 0, "a");
        story.hear(2, 0, Seen::Decided(true));
        story.vote(3, &[1], 2, "y", State::Commit);
        assert_eq!(story.replayed(), ["", "1"]);
        // This one may or may not have it.
        story.checkpoint(1, 2, 2 + SETTLING_US / 2);
        assert_eq!(story.settled()[1], (0, "1".to_owned()));
        story.checkpoint(1, 2, 2 + SETTLING_US * 2);
        story.vote(50, &[0], 1, "b", State::Commit);
        assert_eq!(story.settled(), [(0, "2 50".to_owned()), (2, "3".to_owned())]);
    }
}
