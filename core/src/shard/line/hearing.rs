//! What other partitions say of the line. It may come before the operations that it is about.

use cornus_commit::Partition;
use cornus_proto::line_message::Kind;
use cornus_proto::{Failure, LineMessage, LineVote, TxnId, limits};

use super::Early;
use super::member::Stage;
use crate::Moment;
use crate::shard::finish::FollowUp;
use crate::shard::{Caller, Node, Shard};

/// Those who may wait at once to hear that a member has run.
const MOST_ASKERS: usize = 8;

impl<C: Caller> Shard<C> {
    pub(in crate::shard) fn hear_of_line(
        &mut self,
        node: Node,
        id: TxnId,
        from: Partition,
        message: LineMessage,
        caller: C,
    ) {
        match message.kind {
            Some(Kind::Vote(vote)) => self.hear_line_vote(node, id, from, vote),
            Some(Kind::ResultBytes(bytes)) => self.hear_result_bytes(node, id, from, bytes),
            Some(Kind::Standing(standing)) => self.hear_standing(node, from, standing),
            Some(Kind::AwaitRun(_)) => {
                let is_known = self.seen.contains(id) || id < self.floor;
                match self.member(id) {
                    Some(member) if member.askers.len() < MOST_ASKERS => member.askers.push(caller),
                    None if is_known => self.effects.done(caller, node.lease().map(drop)),
                    _ => self.effects.answer(caller, Failure::unavailable("it has not run here")),
                }
            }
            None => self.effects.answer(caller, Failure::invalid("a participant does not take this message")),
        }
    }

    pub(in crate::shard) fn hear_line_vote(&mut self, node: Node, id: TxnId, voter: Partition, vote: LineVote) {
        if voter == self.partition {
            return;
        }
        if let Some(member) = self.member(id).filter(|member| member.stage != Stage::Unvoted) {
            if vote.read_run_us == member.read_run_us() {
                self.count_proposal(node, id, voter, vote.proposal_us);
            }
            return;
        }
        self.early(node, id).into_iter().for_each(|early| _ = early.votes.insert(voter, vote));
        vote.result_bytes.into_iter().for_each(|bytes| self.hear_result_bytes(node, id, voter, bytes));
    }

    /// The first word counts: a vote that follows a notice does not repeat it.
    fn hear_result_bytes(&mut self, node: Node, id: TxnId, from: Partition, bytes: u64) {
        if self.member(id).is_none()
            && let Some(early) = self.early(node, id).filter(|early| !early.result_bytes.contains_key(&from))
        {
            early.result_bytes.insert(from, bytes);
            self.follow_up_soon(id, FollowUp::Resume);
        }
    }

    /// `None` if it has come and gone.
    fn early(&mut self, node: Node, id: TxnId) -> Option<&mut Early> {
        let may_come = self.txns.contains_key(&id) || !self.seen.contains(id);
        let early = Some(&mut self.line.early).filter(|early| may_come && early.len() < limits::OPEN_TXNS)?;
        Some(early.entry(id).or_insert_with(|| Early { since: node.now(), ..Early::default() }))
    }

    /// Their operations may never come.
    pub(in crate::shard) fn forget_early_votes(&mut self, before: Moment) {
        self.line.early.retain(|id, early| early.since >= before || self.txns.contains_key(id));
    }
}
