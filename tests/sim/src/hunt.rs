//! Turns on each planted bug in turn. A process reads which one is planted once, so each gets its own.

use std::io::{self, Write};
use std::process::{Command, Stdio};

use cornus_planted::{Bug, VARIABLE};

/// How it was caught, or why it was not.
type Verdict = Result<String, String>;

/// For a bug that seeds seldom reach: the test target that places it exactly, and the test.
fn test_for(bug: Bug) -> Option<(&'static str, &'static str)> {
    Some(match bug {
        Bug::ReadPromiseBroken => ("models", "a_read_in_one_round_trip_sees_all"),
        Bug::YesOmitsReadLocks => ("models", "a_vote_keeps_its_read_locks"),
        Bug::RunsBeforeOthersKnow | Bug::LoneTakesStampAtOnce => ("models", "nothing_comes_before_one_that_had_been"),
        Bug::SuccessorForgetsClosedTime => ("models", "a_new_owner_puts_no_write_before"),
        Bug::CommitToldBeforeItRuns => ("simulation", "whoever_hears_of_a_commit_from_outcome"),
        Bug::ProposalDroppedEarly => ("simulation", "a_new_owner_finds_a_stamp"),
        Bug::LineNeverGivesWay => ("models", "one_that_locks_takes_turns"),
        Bug::FastAnswerFreesLocks | Bug::IntentsMayConflict | Bug::SuccessorDropsIntents => {
            ("models", "a_new_owner_gives_the_results")
        }
        Bug::TerminatorIgnoresIntents => ("models", "an_early_answer_survives"),
        Bug::RefusalNotDurable => ("models", "a_refusal_that_a_client_has_heard"),
        Bug::EscrowIgnoresLine => ("simulation", "twenty_buyers"),
        Bug::OnlyParticipantsAsked => ("simulation", "by_way_of_one_that_is_still_on_its_way"),
        Bug::OperationsReplayedTwice => ("simulation", "no_add_is_replayed"),
        Bug::LinePassesClaims => ("simulation", "a_line_that_never_empties"),
        Bug::FastQuorumIsMajority => ("simulation", "nobody_is_answered_early"),
        Bug::IntentIgnoresTakeover => ("simulation", "no_answered_write_is_lost"),
        Bug::WatchSkipsWhatIsGone => ("simulation", "says_when_it_is_too_old"),
        _ => return None,
    })
}

pub fn hunt(seeds: u64) -> io::Result<bool> {
    if !cfg!(debug_assertions) {
        eprintln!("a release build has no planted bugs; run this without --release");
        return Ok(false);
    }
    let (mut missed, mut out) = (0, io::stdout());
    for &bug in Bug::ALL {
        let verdict = match test_for(bug) {
            Some((target, test)) => with_test(bug, target, test)?,
            None => with_seeds(bug, seeds)?,
        };
        missed += usize::from(verdict.is_err());
        let verdict = verdict.map_or_else(|why| format!("MISSED: {why}"), |how| format!("caught by {how}"));
        writeln!(out, "rule {:>2} {bug:?} {verdict}", bug.rule())?;
    }
    writeln!(out, "planted: {} passed, {missed} failed", Bug::ALL.len() - missed)?;
    Ok(missed == 0)
}

fn with_seeds(bug: Bug, seeds: u64) -> io::Result<Verdict> {
    let run = |arguments: &[&str], planted: String| {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("seeds").args(arguments).env(VARIABLE, planted).stderr(Stdio::null()).output()
    };
    let report = String::from_utf8_lossy(&run(&[&seeds.to_string()], format!("{bug:?}"))?.stdout).into_owned();
    Ok(match report.strip_prefix("seed ").and_then(|rest| rest.split_once(" failed: ")) {
        None => Err(format!("no check failed in {seeds} seeds")),
        Some((seed, _)) if !run(&["1", "--from", seed], String::new())?.status.success() => {
            Err(format!("seed {seed} fails without it too"))
        }
        Some((seed, cause)) => Ok(format!("seed {seed}: {:.140}", cause.lines().next().unwrap_or_default())),
    })
}

fn with_test(bug: Bug, target: &str, test: &str) -> io::Result<Verdict> {
    let passes = |planted: String| {
        let mut command = Command::new(env!("CARGO"));
        command.args(["test", "--workspace", "--all-features", "--test", target, test]);
        Ok::<_, io::Error>(command.env(VARIABLE, planted).output()?.status.success())
    };
    Ok(match () {
        () if passes(format!("{bug:?}"))? => Err(format!("the test {test} passes")),
        () if !passes(String::new())? => Err(format!("the test {test} fails without it too")),
        () => Ok(format!("the test {test}")),
    })
}
