//! Runs the simulation for many seeds, replays one, or hunts the planted bugs.

mod hunt;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::num::NonZero;
use std::ops::Range;
use std::process::ExitCode;

use clap::Parser;
use cornus_sim::{Tally, Violation, simulate};
use parking_lot::Mutex;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

thread_local! {
    static RUNNING: Cell<u64> = const { Cell::new(0) };
}

/// Simulates whole Cornus clusters, each from a seed.
#[derive(Parser)]
enum Call {
    /// Runs consecutive seeds on every core, and counts what they reached.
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
        Call::Planted { seeds } => hunt::hunt(seeds)?,
    };
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// What the threads of a batch share.
#[derive(Default)]
struct Batch {
    left: Range<u64>,
    total: Tally,
    passed: usize,
    failed: BTreeMap<u64, Violation>,
}

fn run_seeds(seeds: Range<u64>, keep_going: bool) -> io::Result<bool> {
    // A release build aborts on a panic, so the seed must be named before that.
    if cfg!(panic = "abort") {
        std::panic::set_hook(Box::new(|panic| {
            println!("seed {0} failed: {panic}\nreplay it with: cargo sim replay {0}", RUNNING.get());
        }));
    }
    let batch = Mutex::new(Batch { left: seeds, ..Batch::default() });
    std::thread::scope(|threads| {
        for _ in 0..std::thread::available_parallelism().map_or(1, NonZero::get) {
            threads.spawn(|| work_on(&batch, keep_going));
        }
    });
    let (Batch { total, passed, failed, .. }, mut out) = (batch.into_inner(), io::stdout());
    // Seeds are taken in order and run to their end, so the first failure is the same on any machine.
    for violation in failed.values() {
        writeln!(out, "{violation}")?;
        if !keep_going {
            return Ok(false);
        }
    }
    total.iter().try_for_each(|(event, count)| writeln!(out, "{count:>10} {event}"))?;
    writeln!(out, "seeds: {passed} passed, {} failed", failed.len())?;
    Ok(failed.is_empty())
}

fn work_on(batch: &Mutex<Batch>, keep_going: bool) {
    loop {
        let Some(seed) = batch.lock().left.next() else { return };
        RUNNING.set(seed);
        let ran = simulate(seed, None);
        let mut batch = batch.lock();
        match ran {
            Ok(tally) => {
                batch.passed += 1;
                tally.into_iter().for_each(|(event, count)| *batch.total.entry(event).or_default() += count);
            }
            Err(violation) => {
                eprintln!("seed {seed} has failed");
                batch.failed.insert(seed, violation);
                if !keep_going {
                    batch.left = 0..0;
                }
            }
        }
        if seed % 500 == 499 {
            eprintln!("reached seed {seed}");
        }
    }
}

fn replay(seed: u64) -> bool {
    let filter = tracing_subscriber::EnvFilter::try_from_default_env().unwrap_or_else(|_| "off".into());
    tracing_subscriber::fmt().with_env_filter(filter).without_time().with_ansi(false).init();
    let print = |line: &str| writeln!(io::stdout(), "{line}").unwrap_or_default();
    simulate(seed, Some(Box::new(print))).inspect_err(|violation| print(&violation.to_string())).is_ok()
}
