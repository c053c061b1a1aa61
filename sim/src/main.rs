//! Runs the simulation for many seeds, replays one, or hunts the planted bugs.

use std::io::{self, Write};
use std::process::{Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};

use clap::Parser;
use cornus_planted::Bug;
use cornus_sim::{Tally, simulate};

/// Simulates whole Cornus clusters, each from a seed.
#[derive(Parser)]
enum Call {
    /// Runs consecutive seeds, and counts what they reached.
    Seeds {
        count: u64,
        /// The first seed.
        #[arg(long, default_value_t = 0)]
        from: u64,
        /// Go on after a seed fails.
        #[arg(long)]
        keep_going: bool,
    },
    /// Runs one seed, and prints every message and fault. RUST_LOG adds the nodes' own logs.
    Replay { seed: u64 },
    /// Turns on each planted bug in turn, and fails unless a check catches every one.
    Planted {
        /// How many seeds each bug gets to show itself.
        #[arg(long, default_value_t = 3000)]
        seeds: u64,
    },
}

fn main() -> io::Result<ExitCode> {
    let passed = match Call::parse() {
        Call::Seeds { count, from, keep_going } => run_seeds(from..from.saturating_add(count), keep_going)?,
        Call::Replay { seed } => replay(seed),
        Call::Planted { seeds } => hunt(seeds)?,
    };
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn run_seeds(seeds: std::ops::Range<u64>, keep_going: bool) -> io::Result<bool> {
    let (mut total, mut passed, mut failed, mut out) = (Tally::new(), 0, 0, io::stdout());
    static RUNNING: AtomicU64 = AtomicU64::new(0);
    if cfg!(panic = "abort") {
        std::panic::set_hook(Box::new(|panic| {
            let seed = RUNNING.load(Ordering::Relaxed);
            println!("seed {seed} failed: {panic}\nreplay it with: cargo run -p cornus-sim -- replay {seed}");
        }));
    }
    for seed in seeds {
        // A release build aborts on a panic, so the seed must be named before that.
        RUNNING.store(seed, Ordering::Relaxed);
        match simulate(seed, None) {
            Ok(tally) => {
                passed += 1;
                tally.into_iter().for_each(|(event, count)| *total.entry(event).or_default() += count);
            }
            Err(violation) => {
                failed += 1;
                writeln!(out, "{violation}")?;
                if !keep_going {
                    return Ok(false);
                }
            }
        }
        if (passed + failed) % 500 == 0 {
            eprintln!("reached seed {seed}");
        }
    }
    total.iter().try_for_each(|(event, count)| writeln!(out, "{count:>10} {event}"))?;
    writeln!(out, "seeds: {passed} passed, {failed} failed")?;
    Ok(failed == 0)
}

fn replay(seed: u64) -> bool {
    let filter = tracing_subscriber::EnvFilter::try_from_default_env().unwrap_or_else(|_| "off".into());
    tracing_subscriber::fmt().with_env_filter(filter).without_time().with_ansi(false).init();
    let print = |line: &str| writeln!(io::stdout(), "{line}").unwrap_or_default();
    simulate(seed, Some(Box::new(print))).inspect_err(|violation| print(&violation.to_string())).is_ok()
}

/// A process reads which bug is planted once, so each gets its own.
fn hunt(seeds: u64) -> io::Result<bool> {
    if !cfg!(debug_assertions) {
        eprintln!("a release build has no planted bugs; run this without --release");
        return Ok(false);
    }
    let (mut missed, mut out) = (0, io::stdout());
    for &bug in Bug::ALL {
        let run = |arguments: &[&str], planted: String| {
            let mut command = Command::new(std::env::current_exe()?);
            command.arg("seeds").args(arguments).env(cornus_planted::VARIABLE, planted).stderr(Stdio::null()).output()
        };
        let report = String::from_utf8_lossy(&run(&[&seeds.to_string()], format!("{bug:?}"))?.stdout).into_owned();
        let verdict = match report.strip_prefix("seed ").and_then(|rest| rest.split_once(" failed: ")) {
            None => Err(format!("no check failed in {seeds} seeds")),
            Some((seed, _)) if !run(&["1", "--from", seed], String::new())?.status.success() => {
                Err(format!("seed {seed} fails without it too"))
            }
            Some((seed, cause)) => Ok(format!("seed {seed}: {:.140}", cause.lines().next().unwrap_or_default())),
        };
        missed += usize::from(verdict.is_err());
        let verdict = verdict.map_or_else(|why| format!("MISSED: {why}"), |how| format!("caught by {how}"));
        writeln!(out, "rule {:>2} {bug:?} {verdict}", bug.rule())?;
    }
    writeln!(out, "planted: {} passed, {missed} failed", Bug::ALL.len() - missed)?;
    Ok(missed == 0)
}
