//! Each row of the Cornus paper's two failure tables, under every protocol. `c0` coordinates a
//! transaction on partitions 1 and 2, and a node loses power at exactly one message.

use std::collections::BTreeSet;
use std::time::Duration;

use cornus_client::{Error, Outcome, Protocol};
use cornus_commit::Voting;
use cornus_net::env;
use cornus_proto::txn_message::Kind;
use cornus_proto::{Body, State, acceptor_call, log_call};
use cornus_sim::world::Message;
use cornus_sim::{Layout, Testbed};

use crate::support::{AMPLE, at_message, client, counters, counters_within, increments, ms, on, settles};

const PARTICIPANTS: [u32; 2] = [1, 2];

fn step<'a>(message: &Message<'a>) -> Option<&'a Kind> {
    if let Body::Step(step) = message.body { step.kind.as_ref() } else { None }
}

/// The partition whose yes this writes.
fn logs_yes(message: &Message) -> Option<u32> {
    let (partition, record) = match message.body {
        Body::Log(log) => match log.call.as_ref()? {
            log_call::Call::LogOnce(write) => (write.partition, &write.record),
            _ => return None,
        },
        Body::Acceptor(call) => match call.call.as_ref()? {
            acceptor_call::Call::Accept(accept) => (call.partition, &accept.record),
            _ => return None,
        },
        _ => return None,
    };
    (record.state() == State::Yes).then_some(partition)
}

/// The partition whose vote this asks for. A direct protocol's request is the write of the vote.
fn requests_vote(message: &Message) -> Option<u32> {
    match step(message) {
        Some(Kind::VoteRequest(_)) => message.to[1..].parse().ok(),
        _ => logs_yes(message).filter(|_| message.from == "c0"),
    }
}

/// Parallel commits pass theirs on under other names.
fn is_decision(message: &Message) -> bool {
    match step(message) {
        Some(Kind::Signal(signal)) => ["end", "resolve"].contains(&signal.name.as_str()),
        kind => matches!(kind, Some(Kind::Decision(_))),
    }
}

fn is_vote_of_c1(message: &Message) -> bool {
    message.from == "c1" && matches!(step(message), Some(Kind::Vote(_)))
}

/// Picks the first message by which `key` has given this many different values.
fn nth_distinct<K: Ord + Send>(count: usize, key: fn(&Message) -> Option<K>) -> impl FnMut(&Message) -> bool + Send {
    let mut seen = BTreeSet::new();
    move |message| key(message).is_some_and(|key| seen.insert(key) && seen.len() == count)
}

#[derive(Clone, Copy)]
enum Crash {
    /// The message does not leave, if the victim sends it.
    Before,
    /// The message and all that was sent with it leave.
    JustAfter,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Survivors {
    /// They settle it alone.
    Reach(Outcome),
    /// They wait, and reach this once the victim is back.
    BlockThen(Outcome),
}

/// Returns how long after the crash the survivors served the transaction's keys, if they did alone.
fn crash<Pick: FnMut(&Message) -> bool + Send + 'static>(
    rtt: Duration,
    protocol: Protocol,
    (victim, crash, pick): (&'static str, Crash, Pick),
    expected: Survivors,
) -> Option<Duration> {
    let mut took = None;
    on(Layout::new(3, 3, rtt), async |bed| {
        let crashed = at_message(bed, pick, move |bed, _| cut_power(bed, victim, crash));
        // The tables are of a commit that follows its operations.
        let txn = client(bed, "c0", protocol).separate_execution(true).begin().await;
        let (id, reader) = (txn.id(), client(bed, "c2", protocol));
        let (Survivors::Reach(outcome) | Survivors::BlockThen(outcome)) = expected;
        let count = u64::from(outcome == Outcome::Committed);
        let surviving = if victim == "c1" { &PARTICIPANTS[1..] } else { &PARTICIPANTS };
        let watch = async {
            let crashed_at = crashed.await;
            if expected == Survivors::Reach(outcome) {
                let read = counters_within(bed, AMPLE, &reader, surviving).await;
                took = Some(bed.world.now() - crashed_at);
                assert_eq!(read, vec![count; surviving.len()], "{protocol}");
            } else {
                env::sleep(AMPLE / 2).await;
                assert!(counters(bed, &reader, surviving).await.is_err(), "{protocol} does not block");
                let in_doubt = async |name| bed.compute_status(name).await.unwrap().in_doubt;
                assert!(in_doubt("c1").await + in_doubt("c2").await > 0, "{protocol}");
            }
        };
        let (answer, ()) = tokio::join!(biased; txn.commit_with(increments(bed, &PARTICIPANTS)), watch);
        match answer {
            Ok(_) => assert_eq!(outcome, Outcome::Committed, "{protocol}"),
            Err(Error::Aborted { .. }) => assert_eq!(outcome, Outcome::Aborted, "{protocol}"),
            Err(error) => assert_eq!(victim, "c0", "{protocol}: a live coordinator answers: {error}"),
        }
        bed.start(victim);
        settles(bed).await;
        assert_eq!(counters_within(bed, AMPLE, &reader, &PARTICIPANTS).await, [count; 2], "{protocol}");
        assert_eq!(reader.outcome(id).await.unwrap(), outcome, "{protocol}");
    });
    took
}

fn cut_power(bed: &Testbed, victim: &str, crash: Crash) {
    let machine = bed.machine(victim).clone();
    match crash {
        Crash::Before => machine.cut_power(),
        Crash::JustAfter => env::spawn(async move {
            env::sleep(Duration::from_micros(1)).await;
            machine.cut_power();
        }),
    }
}

fn row<Pick: FnMut(&Message) -> bool + Send + 'static>(
    when: impl Fn(Protocol) -> (&'static str, Crash, Pick),
    expected: impl Fn(Protocol) -> Survivors,
) {
    for protocol in lockers() {
        crash(ms(20), protocol, when(protocol), expected(protocol));
    }
}

/// The others have no commit apart from their operations, and have scenarios of their own.
fn lockers() -> impl Iterator<Item = Protocol> {
    Protocol::ALL.iter().copied().filter(|protocol| protocol.carries_everything())
}

/// An implicit yes is neither asked for nor logged, so some rows do not arise.
fn with_votes() -> impl Iterator<Item = Protocol> {
    lockers().filter(|&protocol| protocol != Protocol::IMPLICIT_YES)
}

fn row_with_votes<Pick: FnMut(&Message) -> bool + Send + 'static>(
    when: impl Fn(Protocol) -> (&'static str, Crash, Pick),
    expected: impl Fn(Protocol) -> Survivors,
) {
    for protocol in with_votes() {
        crash(ms(20), protocol, when(protocol), expected(protocol));
    }
}

const COMMITS: Survivors = Survivors::Reach(Outcome::Committed);
const ABORTS: Survivors = Survivors::Reach(Outcome::Aborted);
const BLOCKS: Survivors = Survivors::BlockThen(Outcome::Aborted);

#[test]
fn coordinator_fails_before_the_protocol_starts() {
    row_with_votes(|_| ("c0", Crash::Before, nth_distinct(1, requests_vote)), |_| ABORTS);
    let logs_commit = |message: &Message| matches!(message.body, Body::Log(log) if matches!(log.call, Some(log_call::Call::LogOnce(_))));
    crash(ms(20), Protocol::IMPLICIT_YES, ("c0", Crash::Before, logs_commit), BLOCKS);
}

/// Under the coordinator log a participant cannot ask its peer, whose vote leaves no record.
#[test]
fn coordinator_fails_after_some_vote_requests() {
    row_with_votes(
        |_| ("c0", Crash::Before, nth_distinct(2, requests_vote)),
        |protocol| if protocol.voting() == Voting::WithDecision { BLOCKS } else { ABORTS },
    );
}

fn after_all_vote_requests() -> (&'static str, Crash, impl FnMut(&Message) -> bool + Send) {
    ("c0", Crash::JustAfter, nth_distinct(2, requests_vote))
}

#[test]
fn coordinator_fails_after_all_vote_requests_and_only_2pc_blocks() {
    for protocol in with_votes() {
        let settled = if protocol.logs_decision() { ABORTS } else { COMMITS };
        let expected = if protocol.blocks() { BLOCKS } else { settled };
        let took = crash(ms(200), protocol, after_all_vote_requests(), expected);
        assert!(took.is_none_or(|took| took < Duration::from_secs(5)), "{protocol} took {took:?}");
    }
}

#[test]
fn coordinator_fails_before_any_decision_is_sent() {
    row(
        |_| ("c0", Crash::Before, is_decision),
        |protocol| if protocol.blocks() { Survivors::BlockThen(Outcome::Committed) } else { COMMITS },
    );
}

fn decision_to(message: &Message) -> Option<String> {
    is_decision(message).then(|| message.to.to_owned())
}

#[test]
fn coordinator_fails_after_some_decisions() {
    let blocks = Survivors::BlockThen(Outcome::Committed);
    row(
        |_| ("c0", Crash::Before, nth_distinct(2, decision_to)),
        |protocol| if protocol.voting() == Voting::WithDecision { blocks } else { COMMITS },
    );
}

#[test]
fn coordinator_fails_after_all_decisions() {
    row(|_| ("c0", Crash::JustAfter, nth_distinct(2, decision_to)), |_| COMMITS);
}

/// A protocol that asks for no votes needs nothing more from a participant that has granted its locks, so
/// in the rows below it commits. Its participant fails as the coordinator writes the vote, or decides.
fn is_unasked(protocol: Protocol) -> bool {
    !protocol.asks_for_votes()
}

#[test]
fn participant_fails_before_the_vote_request_arrives() {
    row_with_votes(
        |_| ("c1", Crash::Before, |message: &Message| requests_vote(message) == Some(1)),
        |protocol| if is_unasked(protocol) { COMMITS } else { ABORTS },
    );
}

#[test]
fn participant_fails_before_logging_its_vote() {
    row_with_votes(
        |_| ("c1", Crash::Before, |message: &Message| logs_yes(message) == Some(1) || is_vote_of_c1(message)),
        |protocol| if is_unasked(protocol) { COMMITS } else { ABORTS },
    );
}

fn reply_of_c1(protocol: Protocol) -> fn(&Message) -> bool {
    if is_unasked(protocol) { is_decision } else { is_vote_of_c1 }
}

/// Two-phase commit presumes abort when a vote is missing. The others find the vote in its log.
#[test]
fn participant_fails_after_logging_its_vote_and_before_replying() {
    row(
        |protocol| ("c1", Crash::Before, reply_of_c1(protocol)),
        |protocol| if protocol.logs_decision() && !is_unasked(protocol) { ABORTS } else { COMMITS },
    );
}

#[test]
fn participant_fails_after_replying() {
    row(|protocol| ("c1", Crash::JustAfter, reply_of_c1(protocol)), |_| COMMITS);
}
