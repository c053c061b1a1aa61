//! Feeds each transaction's participant machine its events, and turns its effects into the shard's.

use cornus_commit::machine::{ParticipantEffect, ParticipantEffects};
use cornus_commit::{Decision, Event, Partition, Party, Plan, Protocol, Signal, SlotState};
use cornus_planted::{Bug, planted};
use cornus_proto::txn_message::Kind;
use cornus_proto::{Body, Decided, Failure, FailureKind, LogOnce, Record, RedoPart, State, TxnId, VoteRequest};

use super::admit::lost_locks;
use super::txn::{Live, Phase, Role};
use super::{Caller, Effect, Node, Reason, Shard};
use crate::wire;

impl<C: Caller> Shard<C> {
    /// `None` if no coordinator should have asked this of the partition.
    pub(super) fn plan_in(&self, node: Node, coordinator: Partition, request: VoteRequest) -> Option<Plan> {
        let (protocol, participants) = (node.protocol(request.protocol).ok()?, request.participants);
        let in_cluster =
            participants.iter().chain([&coordinator]).all(|&partition| partition < node.settings().partitions);
        let is_sound = protocol.asks_for_votes() && in_cluster && participants.contains(&self.partition);
        is_sound.then_some(Plan { protocol, coordinator, participants })
    }

    pub(super) fn request_vote(&mut self, node: Node, id: TxnId, from: Partition, request: VoteRequest, caller: &C) {
        let Some(plan) = self.plan_in(node, from, request) else {
            return self.effects.push(Effect::Close(caller.link()));
        };
        let protocol = plan.protocol;
        let is_due = |live: &Live<C>| live.is_run_by(caller) && live.is_idle() && live.participant.protocol == protocol;
        match self.txns.get_mut(&id) {
            Some(txn) if txn.is_committing() => {}
            Some(txn) if txn.live().is_some_and(is_due) => {
                let live = txn.live_mut().expect("it was found live");
                (live.phase, live.rank.has_all_locks) = (Phase::AwaitingVote(plan), true);
                let passing = if live.early_release { std::mem::take(&mut txn.waiters) } else { Vec::new() };
                txn.deadline = node.now() + node.settings().commit_step;
                self.proceed(node, id);
                self.wake(node, passing);
            }
            _ => self.vote_as_stranger(id, protocol, caller.link()),
        }
    }

    /// The vote of a partition that does not hold the run's locks. A yes in the slot would be another run's.
    pub(super) fn vote_as_stranger(&mut self, id: TxnId, protocol: Protocol, link: C::Link) {
        let refusal = self.refusal(id, protocol);
        self.effects.push(Effect::LogOnce(protocol, refusal, Reason::StrangersVote(id, link)));
    }

    /// A copy's coordinator announces the abort of its own run, which says nothing of this one.
    pub(super) fn hear_decision(&mut self, node: Node, id: TxnId, decision: Decision, caller: &C) {
        if self.is_run_by(id, caller) {
            self.step(node, id, &Event::Decided(decision));
        }
    }

    /// A run that has asked for votes releases nothing. So after a vote this is from a later run at the
    /// same node, and the first run's decision, which may come by another way, has yet to arrive.
    pub(super) fn release(&mut self, node: Node, id: TxnId, caller: &C) {
        if self.txns.get(&id).is_some_and(|txn| txn.plan().is_none()) {
            self.hear_decision(node, id, Decision::Abort, caller);
        }
    }

    /// An inquiry has found it aborted. Where only the coordinator's partition could say so, and may have
    /// no owner, that slot has been closed by now.
    pub(super) fn abandon(&mut self, node: Node, id: TxnId) {
        self.stop_waiting(node, id);
        if let Some(participant) = self.txns.get(&id).and_then(|txn| txn.participant())
            && participant.protocol.blocks()
            && self.txns[&id].plan().is_none_or(Plan::logs_decision)
        {
            self.carry_out(node, id, ParticipantEffect::Close(participant.coordinator));
        }
    }

    pub(super) fn hear_signal(
        &mut self,
        node: Node,
        id: TxnId,
        from: Partition,
        signal: &cornus_proto::Signal,
        caller: &C,
    ) {
        let Some((txn, plan)) = self.txns.get(&id).and_then(|txn| Some((txn, txn.plan()?))) else { return };
        let is_entitled = match signal.from_coordinator {
            true => txn.live().is_some_and(|live| live.is_run_by(caller)),
            false => plan.participants.contains(&from),
        };
        if let Some(told) = wire::told(plan.protocol, from, signal).filter(|_| is_entitled) {
            self.step(node, id, &told);
        }
    }

    /// Says whether a transaction's locks have lasted until now, and ends it unless it is to vote.
    pub(super) fn confirm(&mut self, node: Node, id: TxnId, caller: C) {
        let votes = |live: &Live<C>| matches!(live.phase, Phase::AwaitingVote(_) | Phase::Voted(_));
        if self.is_run_by(id, &caller) && self.txns[&id].live().is_some_and(votes) {
            return self.effects.done(caller, node.lease().map(drop));
        }
        let is_due = |live: &Live<C>| live.is_run_by(&caller) && live.is_idle();
        let Some(txn) = self.txns.get_mut(&id).filter(|txn| txn.live().is_some_and(is_due)) else {
            return self.effects.answer(caller, lost_locks(self.partition));
        };
        let live = txn.live_mut().expect("it was found live");
        (live.phase, live.rank.has_all_locks) = (Phase::Confirming(caller), true);
        txn.deadline = node.now() + node.settings().commit_step;
        self.proceed(node, id);
    }

    /// Cooperative termination. The slot has the answer, whichever owner wrote it.
    pub(super) fn answer_question(&mut self, node: Node, id: TxnId, protocol: u32, caller: C) {
        let protocol = match node.protocol(protocol) {
            Ok(protocol) => protocol,
            Err(failure) => return self.effects.answer(caller, failure),
        };
        // One that is in doubt may be the very one that asks.
        if self.txns.get(&id).is_some_and(|txn| !txn.is_committing() && !txn.is_in_doubt()) {
            self.stop_waiting(node, id);
        }
        let refusal = self.refusal(id, protocol);
        self.effects.push(Effect::LogOnce(protocol, refusal, Reason::Question(id, caller)));
    }

    /// Takes the step that was held back, if nothing holds it back any more.
    pub(super) fn proceed(&mut self, node: Node, id: TxnId) {
        let Some(txn) = self.txns.get_mut(&id) else { return };
        let votes_early = planted(Bug::DependantVotesEarly) && txn.live().is_some();
        let lacks_ticket = txn.logged_elsewhere(self.partition).is_some_and(|other| !self.tickets.is_stored(other));
        if (!txn.predecessors.is_empty() && !votes_early) || lacks_ticket {
            return;
        }
        match &mut txn.role {
            Role::Live(Live { phase: Phase::AwaitingVote(plan), .. }) => {
                let plan = plan.clone();
                // An unlogged vote meets no epoch check, so the lease must vouch for the locks. A witnessed
                // answer has promised the vote.
                if node.lease().is_ok() || plan.protocol.is_witnessed() {
                    self.vote(node, id, plan)
                } else {
                    self.discard(node, id)
                }
            }
            Role::Live(Live { phase: phase @ Phase::Confirming(_), .. }) => {
                if let Phase::Confirming(caller) = std::mem::replace(phase, Phase::Idle) {
                    self.effects.done(caller, node.lease().map(drop));
                }
                self.end(node, id, Decision::Commit);
            }
            &mut Role::Decided(decision) => self.apply(node, id, decision),
            Role::InLine(_) => self.take_turn_in_line(node, id),
            Role::Intended(..) => self.run_intent(node, id),
            Role::Live(_) | Role::Recovered(..) | Role::Freeze(_) => {}
        }
    }

    fn vote(&mut self, node: Node, id: TxnId, plan: Plan) {
        let position = self.take_position();
        let txn = self.txns.get_mut(&id).expect("only an open transaction votes");
        assert!(txn.position.replace(position).is_none(), "{id} has voted before");
        txn.live_mut().expect("only a live transaction votes").phase = Phase::Voted(plan.clone());
        self.step(node, id, &Event::VoteRequest(plan));
    }

    pub(super) fn step(&mut self, node: Node, id: TxnId, event: &Event) {
        let Some(txn) = self.txns.get_mut(&id) else { return };
        if txn.member().is_some() && *event == Event::Decided(Decision::Abort) {
            return self.abort_member(node, id);
        }
        let Some(participant) = txn.participant_mut() else { return };
        let mut effects = ParticipantEffects::new();
        participant.machine.step(event, &mut effects);
        effects.into_iter().for_each(|effect| self.carry_out(node, id, effect));
    }

    fn carry_out(&mut self, node: Node, id: TxnId, effect: ParticipantEffect) {
        let (me, now) = (self.partition, node.now());
        let txn = self.txns.get_mut(&id).expect("a machine asks for nothing after `Apply`");
        let participant = txn.participant_mut().expect("a machine asks for nothing after `Apply`");
        let protocol = participant.protocol;
        match effect {
            ParticipantEffect::SendVote(state) => {
                let unlogged = txn.plan().is_some_and(|plan| plan.votes_with_decision(me));
                if let Some(live) = txn.live() {
                    let vote = wire::vote(id, me, state, unlogged.then(|| txn.redo_part(me, 0)));
                    self.effects.push(Effect::Send(live.link.clone(), vote));
                }
            }
            ParticipantEffect::LogYes => {
                participant.slot_needs_decision = true;
                self.log_vote(id, State::Yes, true);
            }
            ParticipantEffect::LogCommit => {
                participant.slot_needs_decision = node.log(protocol).confirms_commits;
                self.log_vote(id, State::Commit, true);
            }
            // Its client may have been answered, so it must not give up on its own vote.
            ParticipantEffect::Close(slot) if slot == me && protocol.is_witnessed() => {
                participant.in_doubt_since.get_or_insert(now);
                let is_alone = txn.plan().is_some_and(Plan::is_one_phase);
                self.log_vote(id, if is_alone { State::Commit } else { State::Yes }, false);
            }
            ParticipantEffect::Close(slot) => {
                participant.in_doubt_since.get_or_insert(now);
                let reason = Reason::Machine { txn: id, slot, had_data: false };
                self.effects.push(Effect::LogOnce(protocol, LogOnce::abort(slot, id), reason));
            }
            ParticipantEffect::LogDecision(decision) => {
                self.effects
                    .push(Effect::LogDecision(protocol, Decided { txn: id, commit: decision == Decision::Commit }));
            }
            ParticipantEffect::Ask(partition) => {
                participant.in_doubt_since.get_or_insert(now);
                self.effects.push(Effect::Ask(partition, wire::message(id, me, Kind::Ask(protocol.code()))));
            }
            ParticipantEffect::Tell(party, signal) => self.tell(id, protocol, party, signal),
            ParticipantEffect::StartTimer => {
                // Asking is cheap, and the sooner it is repeated the sooner a return is noticed.
                let asks = participant.in_doubt_since.is_some() && protocol.blocks();
                txn.deadline = now + node.settings().commit_step / if asks { 2 } else { 1 };
            }
            ParticipantEffect::Apply(decision) => self.decide(node, id, decision),
        }
    }

    /// Rule 2: the record holds the plan, the writes and their place.
    fn log_vote(&mut self, id: TxnId, state: State, first_writer: bool) {
        let reads = self.read_locks_to_log(id);
        let (me, txn) = (self.partition, self.txns.get_mut(&id).expect("only an open transaction votes"));
        let position = txn.position.expect("a vote has its place");
        let mut parts = vec![RedoPart { partition: me, position, writes: std::mem::take(&mut txn.changes.redo) }];
        let plan = txn.plan().expect("a machine logs a vote only when it has been asked for one");
        let record = wire::record(state, plan, me, position, &mut parts, &reads);
        let (protocol, forward_to) = (plan.protocol, plan.forward_to(me));
        txn.changes.redo = parts.pop().map(|part| part.writes).unwrap_or_default();
        let reason = Reason::Machine { txn: id, slot: me, had_data: !record.data.is_empty() };
        let write = LogOnce { partition: me, txn: id, record, epoch: self.next.epoch, first_writer, forward_to };
        self.effects.push(Effect::LogOnce(protocol, write, reason));
    }

    fn tell(&mut self, id: TxnId, protocol: Protocol, party: Party, signal: Signal) {
        let message =
            wire::message(id, self.partition, wire::signal(protocol, Party::Participant(self.partition), signal));
        match (party, self.txns[&id].live()) {
            (Party::Participant(other), _) => self.effects.push(Effect::Tell(other, message)),
            (Party::Coordinator, Some(live)) => self.effects.push(Effect::Send(live.link.clone(), message)),
            (Party::Coordinator, None) => {}
        }
    }

    pub(super) fn decision_logged(&mut self, node: Node, id: TxnId) {
        if let Some(participant) = self.txns.get_mut(&id).and_then(|txn| txn.participant_mut()) {
            participant.slot_needs_decision = false;
            self.step(node, id, &Event::DecisionLogged);
        }
    }

    pub(super) fn slot_written(&mut self, node: Node, reason: Reason<C>, result: &Result<Record, Failure>) {
        let (me, held) = (self.partition, result.as_ref().ok().and_then(|record| wire::slot_state(record.state())));
        match (reason, held) {
            (Reason::Machine { txn, slot, had_data }, _) => self.pass_slot_on(node, txn, slot, had_data, result),
            (Reason::Aborted(txn, protocol, position), held) => {
                if held == Some(SlotState::Yes)
                    && position.is_some()
                    && result.as_ref().is_ok_and(|held| held.position == position)
                {
                    self.effects.push(Effect::RecordDecision(protocol, Decided { txn, commit: false }));
                }
            }
            (Reason::Question(txn, caller), Some(state @ SlotState::Final(_))) => {
                self.effects.answer(caller, Body::Step(wire::vote(txn, me, state, None)));
            }
            (Reason::Question(_, caller), _) => {
                let unknown = format_args!("partition {me} does not know the outcome");
                self.effects.answer(caller, Failure::new(FailureKind::Unavailable, unknown));
            }
            (Reason::StrangersVote(txn, link), Some(no @ SlotState::Final(Decision::Abort))) => {
                self.effects.push(Effect::Send(link, wire::vote(txn, me, no, None)));
            }
            (Reason::StrangersVote(..), _) => {}
        }
    }

    fn pass_slot_on(
        &mut self,
        node: Node,
        id: TxnId,
        slot: Partition,
        had_data: bool,
        result: &Result<Record, Failure>,
    ) {
        if self.txns.get(&id).is_some_and(|txn| txn.member().is_some()) {
            return self.member_hears_slot(node, id, slot, result);
        }
        let Ok(held) = result else { return self.step(node, id, &Event::WriteFailed(slot)) };
        self.note_slot_for_intents(id, slot, held);
        let Some(txn) = self.txns.get_mut(&id) else { return };
        // Only its owner can close it.
        if held.state() == State::Empty && txn.participant().is_some() {
            return self.carry_out(node, id, ParticipantEffect::Ask(slot));
        }
        // The first release kept no ids, so the slot may be an earlier run's. This one must not be applied.
        if had_data && matches!(held.state(), State::Yes | State::Commit) && held.position != txn.position {
            return self.discard(node, id);
        }
        let is_own_yes = slot == self.partition && held.state() == State::Yes;
        let has_position = held.position == txn.position;
        // The coordinator has voted for this participant, and the yes names the other voters.
        if is_own_yes
            && let Some(live) = txn.live_mut().filter(|live| live.is_exposed && live.is_idle())
            && let Ok(plan) = wire::plan(held)
        {
            (live.phase, live.rank.has_all_locks) = (Phase::Voted(plan.clone()), true);
            (live.participant.slot_needs_decision, live.participant.owns_slot) = (true, true);
            return self.step(node, id, &Event::FoundYes(plan));
        }
        let Some(participant) = txn.participant_mut() else { return };
        participant.owns_slot |= is_own_yes && has_position;
        let heard = wire::written(participant.protocol, slot, result);
        self.step(node, id, &heard);
    }
}
