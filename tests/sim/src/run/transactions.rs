//! Clients that run transactions of every kind, and ask about their outcomes.

use std::collections::BTreeMap;

use cornus_client::{Client, Error, FailureKind, OpResult, Outcome, Protocol, Transaction};
use cornus_net::env;
use parking_lot::Mutex;

use super::lists::{Action, Lists};
use crate::check::transactions::{Access, Element, History};
use crate::testbed::Testbed;

pub(super) struct Transactions {
    pub(super) bed: Testbed,
    pub(super) lists: Lists,
    protocols: Vec<Protocol>,
    /// How many in four release their locks early, where the protocol allows.
    early_in_four: usize,
    /// How many in four have separate execution, and how many no-wait.
    published_in_four: usize,
    /// Whether some transactions are large enough to travel in pieces.
    pads: bool,
    /// Whether a client sometimes sends many without waiting, so that they meet every moment of a fault.
    floods: bool,
    pub(super) history: Mutex<History>,
}

impl Transactions {
    pub(super) fn new(bed: &Testbed) -> Self {
        let world = &bed.world;
        // Most runs mix them all. Some have few, so that those meet each other often.
        let whole: Vec<_> = Protocol::ALL.iter().copied().filter(|protocol| !protocol.carries_everything()).collect();
        let protocols = match world.below(12) {
            0..3 => (0..2).map(|_| world.pick(Protocol::ALL)).collect(),
            // These have the most code of their own.
            3..5 => vec![world.pick(&whole)],
            5..7 => [&whole[..], &whole, &[world.pick(Protocol::ALL)]].concat(),
            _ => Protocol::ALL.to_vec(),
        };
        let (lists, early_in_four) = (Lists::new(bed, world.pick(&[1, 2, 4, 8, 16])), world.pick(&[0, 0, 0, 1, 2, 4]));
        world.note(format_args!("{} lists, {protocols:?}, {early_in_four} in 4 release early", lists.count()));
        let (published_in_four, pads) = (world.pick(&[0, 0, 1, 3]), world.one_in(6));
        Self {
            bed: bed.clone(),
            lists,
            protocols,
            early_in_four,
            published_in_four,
            pads,
            floods: world.one_in(4),
            history: Mutex::default(),
        }
    }

    /// A protocol, and whether to release locks early.
    pub(super) fn draw_protocol(&self) -> (Protocol, bool) {
        let protocol = self.bed.world.pick(&self.protocols);
        (protocol, protocol.allows_early_release() && self.bed.world.below(4) < self.early_in_four)
    }

    pub(super) async fn do_one(&self, client: &Client) {
        let (world, (protocol, early)) = (&self.bed.world, self.draw_protocol());
        let mut client = client.protocol(protocol).expect("own storage serves them all").early_release(early);
        let [separate, no_wait] = [(); 2].map(|()| world.below(4) < self.published_in_four);
        client = client.separate_execution(separate).no_wait(no_wait);
        if !world.one_in(3) {
            client = client.via(world.pick(&self.bed.compute_names())).expect("it is a compute node");
        }
        if self.floods && world.one_in(12) {
            let one = async |_| {
                env::sleep(world.up_to(self.bed.cluster.timers.lease() * 3 / 2)).await;
                self.read_write(&client, 0).await
            };
            futures::future::join_all((0..16).map(one)).await;
            return world.count("floods");
        }
        let committed = match world.below(12) {
            0 => return self.ask_about_any(&client).await,
            1..=3 => self.read(&client, &self.actions(None)).await.ok().map(|(_, ran_under)| ran_under),
            4..=8 => self.read_write(&client, 0).await,
            _ => self.read_write(&client, 1 + world.below(2)).await,
        };
        if let Some(ran_under) = committed {
            world.count(ran_under.name());
        }
    }

    /// Appends only for an `attempt` that has begun.
    pub(super) fn actions(&self, attempt: Option<usize>) -> Vec<Action> {
        let world = &self.bed.world;
        let action = |_| {
            let list = world.below(self.lists.count());
            match (world.below(20), attempt) {
                (0..=11, Some(attempt)) => Action::Append(list, self.history.lock().will_append(attempt, list)),
                (12, Some(_)) => Action::ReadForUpdate(list),
                (13, _) if world.one_in(2) => Action::ScanAll,
                (14, _) => Action::Scan {
                    partition: world.below(self.bed.cluster.partitions as usize),
                    limit: world.pick(&[0, 1, 2]),
                },
                (15, _) if world.one_in(2) => self.lists.expect_unchanged(list),
                (16, Some(_)) if world.one_in(2) => Action::Count {
                    partition: world.below(self.bed.cluster.partitions as usize),
                    delta: world.pick(&[-1, 1, 1]),
                },
                _ => Action::Read(list),
            }
        };
        let mut actions: Vec<_> = (0..=world.below(3)).map(action).collect();
        if self.pads && actions.iter().any(|action| matches!(action, Action::Append(..))) && world.one_in(8) {
            let partition = world.below(self.bed.cluster.partitions as usize);
            actions.push(Action::Pad { partition, bytes: world.pick(&[20_000, 70_000, 150_000]) });
        }
        actions
    }

    pub(super) fn ops(&self, actions: &[Action]) -> Vec<cornus_client::Op> {
        actions.iter().flat_map(|&action| self.lists.ops(action)).collect()
    }

    pub(super) fn record(&self, attempt: usize, actions: &[Action], results: Vec<OpResult>) -> Vec<Access> {
        let mut results = results.into_iter();
        let accesses: Vec<_> = actions.iter().flat_map(|&action| self.lists.accesses(action, &mut results)).collect();
        self.history.lock().did(attempt, accesses.clone());
        accesses
    }

    /// Passes a step's error on. If it blames a condition, that must be one, and have been false.
    fn check_blame(&self, attempt: usize, actions: &[Action], error: Error) -> Error {
        let Some(failed_op) = error.failed_op() else { return error };
        self.bed.world.count("failed conditions");
        let mut by_op = actions.iter().flat_map(|&action| self.lists.ops(action).into_iter().map(move |_| action));
        match by_op.nth(failed_op) {
            Some(Action::Expect(list, length)) => self.history.lock().found_longer(attempt, list, length),
            Some(Action::Count { .. }) => {}
            other => panic!("{other:?} is blamed for: {error}"),
        }
        error
    }

    async fn read(&self, client: &Client, actions: &[Action]) -> Result<(Vec<Access>, Protocol), Error> {
        let attempt = self.history.lock().begin(None, self.bed.world.now());
        let read = client.run(self.ops(actions)).await.map_err(|error| self.check_blame(attempt, actions, error))?;
        let accesses = self.record(attempt, actions, read.results);
        self.lists.remember(&accesses);
        self.history.lock().answered_committed(attempt);
        Ok((accesses, read.protocol))
    }

    /// A transaction with this many steps before the one that commits.
    async fn read_write(&self, client: &Client, steps: usize) -> Option<Protocol> {
        let world = &self.bed.world;
        let txn = client.begin().await;
        let attempt = self.history.lock().begin(Some(txn.id()), world.now());
        match self.drive(attempt, txn, steps).await {
            Ok(Some(ran_under)) => {
                self.history.lock().answered_committed(attempt);
                return Some(ran_under);
            }
            Ok(None) | Err(Error::Aborted { .. }) => {
                world.count("aborted");
                self.history.lock().learn(attempt, Outcome::Aborted);
            }
            Err(_) => {
                world.count("unknown");
                let _ = self.ask(client, attempt).await;
            }
        }
        None
    }

    /// If it committed, the protocol that ran it.
    async fn drive(&self, attempt: usize, mut txn: Transaction, steps: usize) -> Result<Option<Protocol>, Error> {
        let world = &self.bed.world;
        for _ in 0..steps {
            let actions = self.actions(Some(attempt));
            let results = txn.execute(self.ops(&actions)).await;
            self.record(attempt, &actions, results.map_err(|error| self.check_blame(attempt, &actions, error))?);
            match world.below(40) {
                0 => return Ok(None),
                1 => {
                    txn.roll_back().await;
                    return Ok(None);
                }
                2 => env::sleep(world.up_to(self.bed.cluster.timers.txn_lifetime * 3 / 2)).await,
                3..16 => env::sleep(world.up_to(self.bed.cluster.timers.unit() * 4)).await,
                _ => {}
            }
        }
        let actions = if steps > 0 && world.one_in(2) { Vec::new() } else { self.actions(Some(attempt)) };
        let committed = txn.commit_with(self.ops(&actions)).await;
        let committed = committed.map_err(|error| self.check_blame(attempt, &actions, error))?;
        self.record(attempt, &actions, committed.results);
        Ok(Some(committed.protocol))
    }

    /// Asks about a transaction that may be long gone, or still on its way.
    async fn ask_about_any(&self, client: &Client) {
        let (world, count) = (&self.bed.world, self.history.lock().attempts.len());
        if count > 0 {
            let among_last = if world.one_in(2) { count.min(4) } else { count };
            let _ = self.ask(client, count - 1 - world.below(among_last)).await;
        }
    }

    /// Succeeds if the outcome is known, or can no longer be.
    pub(super) async fn ask(&self, client: &Client, attempt: usize) -> Result<(), String> {
        let Some(id) = self.history.lock().attempts[attempt].recorded_id() else { return Ok(()) };
        match client.outcome(id).await {
            Ok(outcome) => self.history.lock().learn(attempt, outcome),
            Err(Error::Unknown { reason, .. }) if reason.is(FailureKind::Forgotten) => {
                self.bed.world.count("forgotten");
                self.history.lock().forgotten(attempt, self.bed.world.now());
            }
            // A clock that was ahead dated it, and it left no vote.
            Err(Error::Unknown { reason, .. }) if reason.is(FailureKind::Invalid) && id.micros > env::wall_micros() => {
            }
            Err(error) => return Err(error.to_string()),
        }
        Ok(())
    }

    pub(super) async fn read_everything(&self, client: &Client) -> Result<BTreeMap<usize, Vec<Element>>, String> {
        let (accesses, _) = self.read(client, &[Action::ScanAll]).await.map_err(|error| error.to_string())?;
        let contents = |access| if let Access::Read { list, seen } = access { Some((list, seen)) } else { None };
        Ok(accesses.into_iter().filter_map(contents).collect())
    }

    /// Appends to every list, so it commits only if no lock is left and every partition takes writes.
    pub(super) async fn write_everything(&self, client: &Client) -> Result<(), String> {
        let client = client.protocol(self.bed.world.pick(Protocol::ALL)).map_err(|error| error.to_string())?;
        let txn = client.begin().await;
        let attempt = self.history.lock().begin(Some(txn.id()), self.bed.world.now());
        let append = |list| Action::Append(list, self.history.lock().will_append(attempt, list));
        let actions: Vec<_> = (0..self.lists.count()).map(append).collect();
        let committed = txn.commit_with(self.ops(&actions)).await.map_err(|error| error.to_string())?;
        self.record(attempt, &actions, committed.results);
        self.history.lock().answered_committed(attempt);
        Ok(())
    }
}
