//! Runs that the model checker found, kept as plain tests, and what its model of one slot leaves out.

use bytes::Bytes;
use cornus_consensus::paxos::{Acceptor, Finding, Proposer, Step, Survey};
use cornus_proto::acceptor_call::Call;
use cornus_proto::{
    Accept, Ballot, Body, Decided, Instance, LogDecisions, LogOnce, Position, Prepare, Record, State, TxnId, limits,
};

const TXN: TxnId = TxnId::first_at(1);
const BALLOT: Ballot = Ballot { round: 1, proposer: 7 };

fn yes(data: impl Into<Bytes>) -> Record {
    Record { position: Some(Position { epoch: 1, sequence: 0 }), data: data.into(), ..Record::bare(State::Yes) }
}

fn accept(txn: TxnId, record: Record) -> Call {
    Call::Accept(Accept { txn, ballot: BALLOT, record, epoch: 0, forward_to: Vec::new() })
}

fn decide(txn: TxnId, commit: bool) -> Call {
    Call::Decide(LogDecisions { partition: 0, decisions: vec![Decided { txn, commit }] })
}

fn after(calls: impl IntoIterator<Item = Call>) -> Acceptor {
    let mut acceptor = Acceptor::default();
    calls.into_iter().for_each(|call| assert!(acceptor.handle(&call).changed));
    acceptor
}

fn pages(acceptor: &mut Acceptor) -> Vec<Vec<Instance>> {
    let (mut pages, mut next) = (Vec::new(), Some(TxnId::default()));
    while let Some(from) = next {
        let survey = Call::Survey(cornus_proto::Survey { epoch: 2, close: true, from });
        let Body::InstancePage(page) = acceptor.handle(&survey).reply else { panic!("the survey was refused") };
        pages.push(page.instances);
        next = page.next;
    }
    pages
}

fn survey(acceptors: [&mut Acceptor; 2]) -> Survey {
    let mut survey = Survey::default();
    acceptors.into_iter().for_each(|acceptor| survey.add(pages(acceptor).concat()));
    survey
}

/// A terminator's promise is all that tells a new owner of a yes that the terminator goes on to choose.
#[test]
fn a_commit_that_replaces_a_promise_still_shows_and_a_later_survey_has_its_record() {
    let mut promised = after([Call::Prepare(Prepare { txn: TXN, ballot: BALLOT }), decide(TXN, true)]);
    let mut late = Acceptor::default();
    let findings: Vec<_> = survey([&mut promised, &mut late]).findings().collect();
    let mut settled = Record::bare(State::Commit);
    assert_eq!(findings, [(TXN, Finding::Decided(settled.clone()))]);
    assert!(Survey::lacks_record(&settled));

    late.handle(&accept(TXN, yes("redo")));
    survey([&mut promised, &mut late]).complete(TXN, &mut settled);
    assert_eq!(settled, Record { state: State::Commit.into(), ..yes("redo") });
}

#[test]
fn a_survey_joins_one_acceptors_decision_to_anothers_record() {
    let mut promised = after([Call::Prepare(Prepare { txn: TXN, ballot: BALLOT }), decide(TXN, true)]);
    let mut voted = after([accept(TXN, yes("redo"))]);
    let findings: Vec<_> = survey([&mut promised, &mut voted]).findings().collect();
    assert_eq!(findings, [(TXN, Finding::Decided(Record { state: State::Commit.into(), ..yes("redo") }))]);
}

/// The empty acceptor answers just before it and the third accept the yes again for a new owner.
#[test]
fn a_look_does_not_take_a_closed_yes_for_an_empty_slot() {
    let first = Accept { txn: TXN, ballot: Ballot::default(), record: yes("redo"), epoch: 1, forward_to: Vec::new() };
    let mut closed = after([Call::Accept(first)]);
    pages(&mut closed);
    let (mut reader, look) = Proposer::start(LogOnce { txn: TXN, ..LogOnce::default() }, Ballot::default(), 3);
    let steps = [(0, Acceptor::default()), (1, closed)].map(|(index, mut acceptor)| {
        let Body::AcceptorReply(reply) = acceptor.handle(&look).reply else { panic!("the look was refused") };
        reader.step(index, reply)
    });
    assert_eq!(steps, [Step::Wait, Step::Preempted { round: 0 }]);
}

#[test]
fn a_survey_in_pages_lists_each_slot_once() {
    let ids: Vec<_> = (1..=7).map(TxnId::first_at).collect();
    let record = yes(vec![0; limits::PAGE_BYTES / 2]);
    let pages = pages(&mut after(ids.iter().map(|&txn| accept(txn, record.clone()))));
    assert!(pages.len() > 1);
    assert_eq!(pages.concat().iter().map(|instance| instance.txn).collect::<Vec<_>>(), ids);
}

#[test]
fn an_acceptor_is_the_same_after_a_snapshot() {
    let [promised, voted, committed, aborted, unseen] = [1, 2, 3, 4, 5].map(TxnId::first_at);
    let mut acceptor = after([
        Call::Prepare(Prepare { txn: promised, ballot: BALLOT }),
        accept(voted, yes("a")),
        accept(committed, yes("b")),
        decide(committed, true),
        accept(aborted, yes("c")),
        decide(aborted, false),
        decide(unseen, true),
    ]);
    pages(&mut acceptor);
    let mut restored = Acceptor::default();
    acceptor.clone().into_items().for_each(|item| assert!(restored.restore(item)));
    assert_eq!(restored, acceptor);
}

fn intent(txn: TxnId, reads: &[u64], writes: &[u64]) -> Call {
    let footprint = cornus_proto::Footprint { reads: reads.to_vec(), writes: writes.to_vec() };
    let record = Record { protocol: 16, data: prost::Message::encode_to_vec(&footprint).into(), ..Record::default() };
    Call::Accept(Accept { txn, record, ..Accept::default() })
}

fn keeps(acceptor: &mut Acceptor, intent: &Call) -> bool {
    matches!(acceptor.handle(intent).reply, Body::AcceptorReply(reply) if reply.granted)
}

#[test]
fn an_intent_keeps_conflicting_ones_out_until_its_decision_through_a_snapshot_and_a_handover() {
    let [reader, writer, other] = [2, 3, 4].map(TxnId::first_at);
    let first = after([intent(TXN, &[1], &[2]), accept(TXN, yes("redo"))]);
    let (mut restored, mut merged) = (Acceptor::default(), Acceptor::default());
    first.clone().into_items().for_each(|item| assert!(restored.restore(item)));
    merged.merge(&first.page(TxnId::default()));
    for mut acceptor in [first, restored, merged] {
        assert!(!keeps(&mut acceptor, &intent(reader, &[2], &[])) && !keeps(&mut acceptor, &intent(writer, &[], &[1])));
        assert!(keeps(&mut acceptor, &intent(other, &[1], &[3])));
        acceptor.handle(&decide(TXN, true));
        assert!(keeps(&mut acceptor, &intent(reader, &[2], &[])) && !keeps(&mut acceptor, &intent(TXN, &[9], &[])));
    }
}

/// Every way in which three acceptors may hold an intent, for each majority that a proposer may reach.
#[test]
fn only_the_owner_closes_a_slot_whose_intent_may_be_on_every_acceptor() {
    let close = |acceptors: &mut [Acceptor; 3], majority: [usize; 2], write: LogOnce, round| {
        let (mut proposer, mut call) = Proposer::start(write, Ballot { round, proposer: 0 }, 3);
        loop {
            let [_, last] = majority.map(|index| match acceptors[index].handle(&call).reply {
                Body::Witnessed(witnessed) => proposer.step_witnessed(index, witnessed),
                Body::AcceptorReply(reply) => proposer.step(index, reply),
                other => panic!("{other:?}"),
            });
            match last {
                Step::Send(next) => call = next,
                Step::Chosen { record, .. } => return record.state(),
                other => panic!("{other:?}"),
            }
        }
    };
    for (holders, majority) in (0..8).flat_map(|holders| [[0, 1], [0, 2], [1, 2]].map(|majority| (holders, majority))) {
        let holds = |index: usize| holders >> index & 1 == 1;
        let mut acceptors = [0, 1, 2].map(|index| after(holds(index).then(|| intent(TXN, &[], &[1]))));
        let found = close(&mut acceptors, majority, LogOnce::abort(0, TXN), 1);
        assert_eq!(found, if majority.into_iter().all(holds) { State::Empty } else { State::Abort });
        assert!(
            majority.into_iter().all(|index| holds(index) || !keeps(&mut acceptors[index], &intent(TXN, &[], &[1])))
        );
        let by_owner = LogOnce { first_writer: true, ..LogOnce::abort(0, TXN) };
        assert_eq!(close(&mut acceptors, [0, 1], by_owner, 2), State::Abort);
    }
}
