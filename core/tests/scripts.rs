//! Runs the scripts in `traces/` and `failures/`, whose expected output is the message trace.
//! `UPDATE_GOLDENFILES=1` rewrites the output; `expect` lines hold whatever it says.
//!
//! Partition 0 coordinates. `node1` owns partition 1, and `node1'` is its next owner. A script may
//! run several protocols side by side, and those that behave alike share one trace.
//!
//! | Command | Meaning |
//! |---|---|
//! | `cluster PROTOCOL.. on="1,2"` | A transaction holds locks on these partitions, if its protocol can begin so. `all` names those that can |
//! | `commit`, `outcome` | The client's requests |
//! | `deliver` | Delivers what is in flight now |
//! | `run [until=decision]` | Delivers until nothing is in flight, or the coordinator has answered |
//! | `lose from=NAME` or `to=NAME` | Drops messages in flight, as if they had never left |
//! | `timeout P..`, `crash P..`, `restart P..` | At these partitions' nodes |
//! | `expect NAME=STATE..` | Of `node1` and so on, `answer` and `outcome` |
//!
//! `only=` or `except=` limits a command to the protocols whose names begin with one of those given.

use std::error::Error;
use std::fmt::Write as _;

use cornus_commit::{Decision, Partition, Plan, Protocol};
use cornus_core::rehearsal::{Actor, Address, Body, Cast, FIRST_EPOCH, Owner, Standing, World};
use goldenscript::Command;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[derive(Default)]
struct Runner(Vec<Run>);

struct Run {
    plan: Plan,
    world: World,
    /// It outlives the coordinator.
    answer: Option<String>,
}

impl goldenscript::Runner for Runner {
    type Command = Command;

    fn run(&mut self, command: &Command, _: &goldenscript::Context) -> Result<String> {
        if command.name == "cluster" {
            return self.start(command).map(|()| String::new());
        }
        let mut traces: Vec<(String, Vec<&str>)> = Vec::new();
        let alone = self.0.len() == 1;
        for run in self.0.iter_mut().filter(|run| applies(command, run.plan.protocol)) {
            let protocol = run.plan.protocol.name();
            let trace = run.obey(command).map_err(|error| format!("{protocol}: {error}"))?;
            match traces.iter_mut().find(|(other, _)| *other == trace) {
                Some((_, alike)) => alike.push(protocol),
                None => traces.push((trace, vec![protocol])),
            }
        }
        let shown = traces.into_iter().filter(|(trace, _)| !trace.is_empty());
        Ok(shown.map(|(trace, alike)| if alone { trace } else { format!("{}:\n{trace}", alike.join(", ")) }).collect())
    }
}

impl Runner {
    fn start(&mut self, command: &Command) -> Result<()> {
        let protocols: Vec<_> = match positional(command).collect::<Vec<_>>()[..] {
            ["all"] => Protocol::ALL.iter().copied().filter(|protocol| protocol.carries_everything()).collect(),
            ref names => names.iter().map(|name| name.parse()).collect::<std::result::Result<_, _>>()?,
        };
        let participants = list(command, "on").map(str::parse).collect::<std::result::Result<Vec<_>, _>>()?;
        let plans = protocols.into_iter().filter(|&protocol| applies(command, protocol)).map(|protocol| Plan {
            protocol,
            coordinator: 0,
            participants: participants.clone(),
        });
        let cast =
            |plan: &Plan| Cast { starts_locked: plan.protocol.carries_everything(), ..Cast::locked(plan.clone()) };
        self.0 = plans.map(|plan| Run { world: World::new(cast(&plan)), plan, answer: None }).collect();
        Ok(())
    }
}

impl Run {
    fn obey(&mut self, command: &Command) -> Result<String> {
        let mut trace = String::new();
        let partitions = positional(command).map(str::parse).collect::<std::result::Result<Vec<Partition>, _>>()?;
        match command.name.as_str() {
            "commit" => self.world.deliver(&Body::Commit.cue(Address::Coordinator(0))),
            "outcome" => self.world.deliver(&Body::Inquire.cue(Address::Client)),
            "deliver" => (0..self.world.in_flight.len()).try_for_each(|_| self.deliver(&mut trace))?,
            "run" => {
                let stops_early = list(command, "until").eq(["decision"]);
                while !(self.world.in_flight.is_empty() || stops_early && self.answer.is_some()) {
                    self.deliver(&mut trace)?;
                }
            }
            "lose" => {
                let named = |key, address: Address| list(command, key).any(|name| name == address.to_string());
                self.world.in_flight.retain(|message| !named("from", message.from) && !named("to", message.to));
            }
            "timeout" => {
                for partition in partitions {
                    self.noting_decisions(&mut trace, |world| world.time_out(partition))?;
                }
            }
            "crash" => partitions.into_iter().for_each(|partition| self.world.crash(partition)),
            "restart" => partitions.into_iter().for_each(|partition| self.world.restart(partition)),
            "expect" => self.expect(command)?,
            other => return Err(format!("unknown command {other}").into()),
        }
        Ok(trace)
    }

    fn deliver(&mut self, trace: &mut String) -> Result<()> {
        let Some(message) = self.world.in_flight.pop_front() else { return Ok(()) };
        let is_there = |address| self.world.actors.iter().any(|actor| actor.address() == address);
        let is_down = match message.to {
            Address::Node(partition) => self.owner(partition).is_none(),
            Address::Coordinator(_) => !is_there(Address::Owner(self.plan.coordinator, FIRST_EPOCH)),
            to => !is_there(to),
        };
        let route = format!("{} → {}", message.from, message.to);
        writeln!(trace, "  {route:<22}{}{}", message.body, if is_down { " (lost)" } else { "" })?;
        self.noting_decisions(trace, |world| world.deliver(&message))
    }

    fn owner(&self, partition: Partition) -> Option<&Owner> {
        self.world.actors.iter().find_map(|actor| match actor {
            Actor::Owner(owner) if owner.partition == partition => Some(owner),
            _ => None,
        })
    }

    fn noting_decisions(&mut self, trace: &mut String, step: impl FnOnce(&mut World)) -> Result<()> {
        let before = self.decisions();
        step(&mut self.world);
        for (who, verb, decision) in self.decisions().into_iter().filter(|now| !before.contains(now)) {
            writeln!(trace, "  * {who} {verb} {decision}")?;
            if who == Address::Coordinator(0) {
                self.answer = Some(decision);
            }
        }
        Ok(())
    }

    /// All that anyone has answered, applied or been told.
    fn decisions(&self) -> Vec<(Address, &'static str, String)> {
        let mut decisions = Vec::new();
        for actor in &self.world.actors {
            match actor {
                Actor::Owner(owner) => {
                    decisions
                        .extend(owner.answer(0).map(|(answer, _)| (Address::Coordinator(0), "answers", word(answer))));
                    if let Standing::Applied(decision) = owner.standing(0) {
                        decisions.push((owner.address(), "applies", word(Some(decision))));
                    }
                }
                Actor::Client(client) => {
                    decisions.extend(client.told().map(|told| (Address::Client, "is told", word(told))))
                }
                Actor::Log(_) => {}
            }
        }
        decisions
    }

    fn expect(&self, command: &Command) -> Result<()> {
        for (name, expected) in keyed(command).filter(|(key, _)| !["only", "except"].contains(key)) {
            let found = match name.strip_prefix("node") {
                Some(partition) => match self.owner(partition.parse()?).map(|owner| owner.standing(0)) {
                    None => "down".into(),
                    Some(Standing::Locked) => "locked".into(),
                    Some(Standing::Applied(decision)) => word(Some(decision)),
                    Some(Standing::Recovering | Standing::Unheard) => "waiting".into(),
                },
                None if name == "answer" => self.answer.clone().unwrap_or("none".into()),
                None => {
                    let told = self.decisions().into_iter().find(|(who, ..)| *who == Address::Client);
                    told.map_or("waiting".into(), |(.., decision)| decision)
                }
            };
            if found != expected {
                return Err(format!("{name} is {found}, not {expected}").into());
            }
        }
        Ok(())
    }
}

fn word(decision: Option<Decision>) -> String {
    decision.map_or("unknown".into(), |decision| format!("{decision:?}").to_lowercase())
}

fn applies(command: &Command, protocol: Protocol) -> bool {
    let listed = |key| list(command, key).any(|start| protocol.name().starts_with(start));
    (listed("only") || list(command, "only").next().is_none()) && !listed("except")
}

fn positional(command: &Command) -> impl Iterator<Item = &str> {
    let mut args = command.consume_args();
    std::iter::from_fn(move || args.next_pos())
}

fn keyed(command: &Command) -> impl Iterator<Item = (&str, &str)> {
    let mut args = command.consume_args();
    std::iter::from_fn(move || args.next_key())
}

fn list<'a>(command: &'a Command, key: &'a str) -> impl Iterator<Item = &'a str> {
    keyed(command).filter(move |(other, _)| *other == key).flat_map(|(_, values)| values.split(','))
}

/// Gives the names of the scripts that it ran.
fn run_all(folder: &str) -> Vec<String> {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(folder);
    let run = |script: std::fs::DirEntry| {
        goldenscript::run(&mut Runner::default(), script.path())
            .unwrap_or_else(|error| panic!("{}: {error}", script.path().display()));
        script.file_name().to_string_lossy().into_owned()
    };
    folder.read_dir().unwrap().map(|script| run(script.unwrap())).collect()
}

#[test]
fn each_protocol_has_its_trace() {
    let scripts = run_all("traces");
    for protocol in Protocol::ALL {
        assert!(scripts.iter().any(|script| script == protocol.name()), "{protocol} has no script");
    }
}

#[test]
fn each_row_of_the_papers_failure_tables_ends_as_it_says() {
    let scripts = run_all("failures");
    let rows = |table| scripts.iter().filter(|script| script.starts_with(table)).count();
    assert_eq!((rows("coordinator-"), rows("participant-")), (5, 4));
}
