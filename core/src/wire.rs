//! Between the machines' types and what is sent and stored.

use bytes::Bytes;
use cornus_commit::{Decision, Event, Partition, Party, Plan, Protocol, Signal, SlotState};
use cornus_planted::{Bug, planted};
use cornus_proto::txn_message::Kind;
use cornus_proto::{
    Body, Executed, Failure, Footprint, LineMessage, LoggedOps, Op, OpResult, Position, ReadLocks, Record, Redo,
    RedoPart, State, TxnId, TxnMessage, Vote, VoteRequest, limits, line_message,
};
use prost::Message;

/// Each record has the lowest version that can hold it. This one has operations in place of writes.
const REDO_VERSION: u32 = 3;
const READ_LOCKS_VERSION: u32 = 2;
/// The first release can read this one.
const PLAIN_REDO_VERSION: u32 = 1;
/// No node has this name.
const REPEAT: &str = "(a repeat)";

pub fn message(txn: TxnId, from: u32, kind: Kind) -> TxnMessage {
    TxnMessage { txn, from, kind: Some(kind) }
}

pub fn vote(txn: TxnId, from: u32, state: SlotState, redo: Option<RedoPart>) -> TxnMessage {
    let state = match state {
        SlotState::Yes => State::Yes,
        SlotState::Final(decision) => State::decided(decision == Decision::Commit),
        SlotState::Forgotten => State::Forgotten,
    };
    message(txn, from, Kind::Vote(Vote { state: state.into(), redo }))
}

pub fn vote_request(plan: &Plan) -> VoteRequest {
    VoteRequest { protocol: plan.protocol.code(), participants: plan.participants.clone() }
}

pub fn line(txn: TxnId, from: u32, kind: line_message::Kind) -> TxnMessage {
    message(txn, from, Kind::Line(LineMessage { kind: Some(kind) }))
}

/// `sender` is a party on the partition that the message is from.
pub fn signal(protocol: Protocol, sender: Party, signal: Signal) -> Kind {
    let from_coordinator = sender == Party::Coordinator;
    Kind::Signal(cornus_proto::Signal { protocol: protocol.code(), name: signal.0.to_owned(), from_coordinator })
}

/// What a machine of `protocol` hears of a signal, if it is one of that protocol's.
pub fn told(protocol: Protocol, from: Partition, signal: &cornus_proto::Signal) -> Option<Event> {
    let sender = if signal.from_coordinator { Party::Coordinator } else { Party::Participant(from) };
    let known = protocol.signal(&signal.name).filter(|_| signal.protocol == protocol.code())?;
    Some(Event::Told(sender, known))
}

/// What a machine of `protocol` hears of a write to this partition's slot.
pub fn written(protocol: Protocol, slot: Partition, result: &Result<Record, Failure>) -> Event {
    let Some((record, state)) = result.as_ref().ok().and_then(|record| Some((record, slot_state(record.state())?)))
    else {
        return Event::WriteFailed(slot);
    };
    // Copies of a request may meet nodes with different default protocols. A yes that its own coordinator
    // may abort must not count where the votes are the decision.
    let is_foreign = state == SlotState::Yes
        && !protocol.logs_decision()
        && Protocol::from_code(record.protocol).is_some_and(Protocol::logs_decision);
    Event::Slot(slot, if is_foreign { SlotState::Final(Decision::Abort) } else { state })
}

/// What a participant answers to operations.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Reply {
    Executed(Executed),
    /// It has not voted, and never will in this run.
    Refused(Failure),
    /// It may have done anything.
    Failed(Failure),
}

impl From<Result<Body, Failure>> for Reply {
    fn from(answer: Result<Body, Failure>) -> Self {
        match answer {
            Ok(Body::Executed(executed)) => Self::Executed(executed),
            Ok(Body::Step(TxnMessage { kind: Some(Kind::Refusal(cause)), .. })) => Self::Refused(cause),
            Ok(Body::Failure(cause)) | Err(cause) => Self::Failed(cause),
            Ok(_) => Self::Failed(Failure::unexpected_reply()),
        }
    }
}

/// Whether a participant with these results votes at once. If not, all the results together may be too
/// large to return, which only the coordinator can tell. It then asks for the vote again.
pub fn leaves_room(results: &[OpResult], participants: usize) -> bool {
    results.iter().map(OpResult::bytes).sum::<usize>() <= limits::TXN_BYTES / participants
}

/// The decision in the answer to an [`Ask`](Kind::Ask), if it has one.
pub fn decision_in(answer: &Body) -> Option<Decision> {
    let Body::Step(TxnMessage { kind: Some(Kind::Vote(vote)), .. }) = answer else { return None };
    match slot_state(vote.state())? {
        SlotState::Final(decision) => Some(decision),
        SlotState::Yes | SlotState::Forgotten => None,
    }
}

/// Refuses a second run of an id. The kinds of failure are released, so the hint tells it apart.
pub fn repeat(txn: TxnId) -> Failure {
    Failure { hint: Some(REPEAT.to_owned()), ..Failure::invalid(format_args!("transaction {txn} has begun before")) }
}

pub fn is_repeat(failure: &Failure) -> bool {
    failure.hint.as_deref() == Some(REPEAT)
}

/// Why a slot whose acceptors hold an intent has stayed empty.
pub fn left_to_owner(slot: Partition) -> Failure {
    Failure::unavailable(format_args!(
        "it may have committed on the fast path, which only an owner of partition {slot} can tell"
    ))
}

pub fn decision(commit: bool) -> Decision {
    if commit { Decision::Commit } else { Decision::Abort }
}

pub fn slot_state(state: State) -> Option<SlotState> {
    match state {
        State::Empty => None,
        State::Yes => Some(SlotState::Yes),
        State::Commit => Some(SlotState::Final(Decision::Commit)),
        State::Abort => Some(SlotState::Final(Decision::Abort)),
        State::Forgotten => Some(SlotState::Forgotten),
    }
}

pub fn protocol(code: u32) -> Result<Protocol, Failure> {
    Protocol::from_code(code).ok_or_else(|| Failure::invalid(format_args!("protocol {code} is from a newer Cornus")))
}

/// The plan that a yes carries.
pub fn plan(record: &Record) -> Result<Plan, Failure> {
    Ok(Plan {
        protocol: protocol(record.protocol)?,
        coordinator: record.coordinator,
        participants: record.participants_and_proposal().0.to_vec(),
    })
}

/// A complete yes or commit for `slot`. Parts that write nothing are left out, and the rest
/// are only lent.
pub fn record(
    state: State,
    plan: &Plan,
    slot: u32,
    position: Position,
    parts: &mut Vec<RedoPart>,
    reads: &ReadLocks,
) -> Record {
    parts.retain(|part| !part.writes.is_empty());
    // This partition's checkpoints say nothing of another's data.
    let position = parts.iter().all(|part| part.partition == slot).then_some(position);
    let version = if *reads == ReadLocks::default() { PLAIN_REDO_VERSION } else { READ_LOCKS_VERSION };
    let redo = Redo { version, parts: std::mem::take(parts) };
    let mut data = Vec::new();
    if !redo.parts.is_empty() || version != PLAIN_REDO_VERSION {
        data.reserve_exact(redo.encoded_len() + reads.encoded_len());
        redo.encode(&mut data).and_then(|()| reads.encode(&mut data)).expect("a vector grows");
    }
    *parts = redo.parts;
    let participants = if planted(Bug::YesOmitsParticipants) { vec![slot] } else { plan.participants.clone() };
    Record {
        state: state.into(),
        protocol: plan.protocol.code(),
        coordinator: plan.coordinator,
        participants,
        position,
        data: Bytes::from(data),
    }
}

/// A yes for operations that have yet to run.
pub fn proposal(plan: &Plan, position: Position, time_us: u64, ops: &[Op]) -> Record {
    let mut record = Record { state: State::Yes.into(), position: Some(position), ..with_ops(plan, ops, None) };
    record.propose(time_us);
    record
}

/// What a coordinator leaves with a partition's acceptors.
pub fn intent(plan: &Plan, ops: &[Op]) -> Record {
    with_ops(plan, ops, Some(Footprint::of(ops)))
}

fn with_ops(plan: &Plan, ops: &[Op], footprint: Option<Footprint>) -> Record {
    let (mut data, ops) = (Redo { version: REDO_VERSION, parts: Vec::new() }.encode_to_vec(), ops.to_vec());
    LoggedOps { ops }
        .encode(&mut data)
        .and_then(|()| footprint.unwrap_or_default().encode(&mut data))
        .expect("a vector grows");
    Record {
        protocol: plan.protocol.code(),
        coordinator: plan.coordinator,
        participants: plan.participants.clone(),
        data: data.into(),
        ..Record::default()
    }
}

/// Those of a proposal or an intent, copied so that they do not pin the message they came in.
pub fn logged_ops(record: &Record) -> Result<Vec<Op>, Failure> {
    check_version("a redo record", Redo::decode(&record.data[..]).map_err(damaged)?.version, REDO_VERSION)?;
    let LoggedOps { ops } = LoggedOps::decode(&record.data[..]).map_err(damaged)?;
    ops.iter().try_for_each(|op| op.validate().map(drop))?;
    Ok(ops)
}

/// One partition's writes in a record, copied so that they do not pin the message they came in.
pub fn redo_part(record: &Record, partition: u32) -> Result<Option<RedoPart>, Failure> {
    let redo = Redo::decode(&record.data[..]).map_err(damaged)?;
    check_version("a redo record", redo.version, REDO_VERSION)?;
    let part = redo.parts.into_iter().find(|part| part.partition == partition);
    part.iter().flat_map(|part| &part.writes).try_for_each(cornus_proto::Write::validate)?;
    Ok(part)
}

/// What a yes has locked and not written, if it says.
pub fn read_locks(record: &Record) -> Result<ReadLocks, Failure> {
    ReadLocks::decode(&record.data[..]).map_err(damaged)
}

fn damaged(error: prost::DecodeError) -> Failure {
    Failure::invalid(format_args!("a redo record is damaged: {error}"))
}

pub fn check_version(what: &str, found: u32, known: u32) -> Result<(), Failure> {
    if found > known {
        let message =
            format_args!("{what} has format version {found}, and this release reads up to {known}; use a newer Cornus");
        return Err(Failure::invalid(message));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_newer_redo_record_is_refused() {
        let data = Redo { version: REDO_VERSION + 1, parts: Vec::new() }.encode_to_vec().into();
        let refusal = redo_part(&Record { data, ..Record::default() }, 0).unwrap_err();
        assert!(refusal.message.contains("format version 4"), "{refusal}");
    }

    #[test]
    fn a_stored_yes_of_version_2_gives_its_writes_and_read_locks() {
        let data = Bytes::from_static(include_bytes!("../../tests/fixtures/redo-v2"));
        let record = Record { data, ..Record::default() };
        let (part, reads) = (redo_part(&record, 1).unwrap().unwrap(), read_locks(&record).unwrap());
        assert_eq!(part.position, Position { epoch: 2, sequence: 7 });
        assert_eq!(part.writes, [cornus_proto::Write { key: "k".into(), value: Some("v".into()), offset: None }]);
        let range = cornus_proto::LockedRange { start: "a".into(), end: "c".into() };
        assert_eq!(reads, ReadLocks { keys: vec!["r".into()], ranges: vec![range] });
        let plan = Plan { protocol: Protocol::CORNUS, coordinator: 0, participants: vec![0, 1] };
        assert_eq!(super::record(State::Yes, &plan, 1, part.position, &mut vec![part], &reads).data, record.data);
    }

    #[test]
    fn a_stored_record_of_version_3_gives_its_operations_and_their_keys() {
        use cornus_proto::op::Action;
        let data = Bytes::from_static(include_bytes!("../../tests/fixtures/redo-v3"));
        let record = Record { data, ..Record::default() };
        let ops = [("n", Action::Add(-2)), ("r", Action::Get(cornus_proto::Empty {}))];
        let ops = ops.map(|(key, action)| Op { key: key.into(), action: Some(action) });
        assert_eq!(logged_ops(&record).unwrap(), ops);
        assert_eq!(Footprint::in_record(&record), Footprint::of(&ops));
        let plan = Plan { protocol: Protocol::MDCC_FAST, coordinator: 0, participants: vec![0, 1] };
        assert_eq!(intent(&plan, &ops).data, record.data);
    }

    #[test]
    fn a_proposal_is_public_and_names_no_participant() {
        let plan = Plan { protocol: Protocol::ORDERED, coordinator: 0, participants: vec![0, 1] };
        let public = proposal(&plan, Position::default(), u64::MAX - 1, &[]).without_data();
        assert_eq!((super::plan(&public), public.participants_and_proposal().1), (Ok(plan), Some(u64::MAX - 1)));
    }

    #[test]
    fn a_yes_under_2pc_is_no_vote_for_a_copy_under_cornus() {
        let yes = |protocol: Protocol| Ok(Record { protocol: protocol.code(), ..Record::bare(State::Yes) });
        let heard = |protocol| written(Protocol::CORNUS, 1, &yes(protocol));
        assert_eq!(heard(Protocol::TWO_PC), Event::Slot(1, SlotState::Final(Decision::Abort)));
        assert_eq!(heard(Protocol::CORNUS_FORWARD), Event::Slot(1, SlotState::Yes));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_changed_redo_record_gives_bounded_writes_or_an_error(offset: u32, at: prop::sample::Index, byte: u8) {
            let writes = vec![cornus_proto::Write { key: "k".into(), value: Some("v".into()), offset: Some(offset) }];
            let plan = Plan { protocol: Protocol::CORNUS, coordinator: 0, participants: vec![0] };
            let mut parts = vec![RedoPart { writes, ..RedoPart::default() }];
            let mut data = record(State::Yes, &plan, 0, Position::default(), &mut parts, &ReadLocks::default()).data.to_vec();
            *at.get_mut(&mut data) = byte;
            if let Ok(Some(part)) = redo_part(&Record { data: data.into(), ..Record::default() }, 0) {
                prop_assert!(part.writes.iter().all(|write| write.offset.unwrap_or(0) as usize <= cornus_proto::limits::VALUE_BYTES));
            }
        }
    }
}
