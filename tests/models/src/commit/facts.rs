//! All that the properties need to know of a state.

use std::sync::Arc;

use cornus_commit::{Decision, Partition};
use cornus_core::rehearsal::{Actor, Cast, Epoch, Log, Owner, Standing, Txn};
use cornus_core::wire;

use super::space::Space;
use crate::names::Id;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Facts {
    /// By transaction.
    pub txns: [Fate; 4],
    pub applied_twice: bool,
    /// The rows, and what committed transactions have read, are of one order of those that committed.
    pub serial: bool,
    pub all_done: bool,
    pub forgotten: bool,
    pub recovered_commit: bool,
    /// Whether all would settle if every message now in flight were lost and nothing else went wrong.
    pub settles: bool,
    /// The first transaction's coordinator.
    pub settles_without_coordinator: bool,
    pub settles_after_its_restart: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Fate {
    /// The logs hold a commit by the protocol's own rule. Once true, it stays so.
    pub committed: bool,
    /// Every participant's writes are in some log.
    pub all_voted_yes: bool,
    /// By any owner there has been, and so by each partition's last.
    pub applied: Seen,
    /// By the coordinator or the outcome query.
    pub answered: Seen,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Seen {
    pub commit: bool,
    pub abort: bool,
}

impl Seen {
    fn add(&mut self, decision: Decision) {
        *if decision == Decision::Commit { &mut self.commit } else { &mut self.abort } = true;
    }

    pub fn matches(self, committed: bool) -> bool {
        if committed { !self.abort } else { !self.commit }
    }
}

fn as_owner(actor: &Actor) -> Option<&Owner> {
    if let Actor::Owner(owner) = actor { Some(owner) } else { None }
}

fn log<'a>(actors: &[&'a Actor], partition: Partition) -> &'a Log {
    let found = actors.iter().find_map(|actor| match actor {
        Actor::Log(log) if log.partition == partition => Some(log),
        _ => None,
    });
    found.expect("each partition has a log")
}

impl Facts {
    pub fn of(cast: &Arc<Cast>, sites: &[Id], space: &mut Space<Actor>) -> Self {
        let actors: Vec<_> = sites.iter().map(|&site| space.site(site)).collect();
        let mut facts = Self::seen_in(cast, &actors);

        let epochs: Vec<_> = cast.partitions().map(|partition| log(&actors, partition).epoch).collect();
        let mut living = sites.to_vec();
        living.retain(|&site| match space.site(site) {
            Actor::Owner(owner) => owner.epoch == epochs[owner.partition as usize],
            Actor::Log(_) => true,
            Actor::Client(_) => false,
        });
        let mut future = Future { cast, space, living, epochs };
        facts.all_done = future.is_settled();
        let (now, coordinator) = (future.living.clone(), cast.plans[0].coordinator);
        facts.settles = future.heals();
        future.living = now;
        future.crash(coordinator);
        facts.settles_without_coordinator = future.heals();
        future.restart(coordinator);
        facts.settles_after_its_restart = future.heals();
        facts
    }

    fn seen_in(cast: &Cast, actors: &[&Actor]) -> Self {
        let mut facts = Self { forgotten: log(actors, 0).is_trimmed(), ..Self::default() };
        cast.txns().for_each(|txn| facts.txns[txn] = Fate::of(cast, txn, actors));
        let owners = || actors.iter().filter_map(|actor| as_owner(actor));
        facts.recovered_commit = owners().any(|owner| owner.epoch > 1 && !owner.row().is_empty());
        facts.applied_twice =
            owners().map(Owner::row).any(|row| (1..row.len()).any(|place| row[..place].contains(&row[place])));
        let committed: Vec<_> = cast.txns().filter(|&txn| facts.txns[txn].committed).collect();
        let keeps_real_time = |order: &[Txn]| {
            let place = |wanted| order.iter().position(|&txn| txn == wanted);
            cast.in_sequence.iter().all(|&(first, second)| place(second).is_none() || place(first) < place(second))
        };
        facts.serial = orders(&committed)
            .iter()
            .any(|order| keeps_real_time(order) && owners().all(|owner| follows(cast, order, owner)));
        facts
    }
}

fn orders(txns: &[Txn]) -> Vec<Vec<Txn>> {
    let Some((&last, earlier)) = txns.split_last() else { return vec![Vec::new()] };
    let with_last =
        |order: Vec<Txn>| (0..txns.len()).map(move |place| [&order[..place], &[last], &order[place..]].concat());
    orders(earlier).into_iter().flat_map(with_last).collect()
}

/// Whether an owner's row, and what its clients have read, are what these transactions give one after another.
fn follows(cast: &Cast, order: &[Txn], owner: &Owner) -> bool {
    let row_after = |txns: &[Txn], partition| -> Vec<u8> {
        txns.iter().filter(|&&txn| cast.writes_at(txn, partition)).map(|&txn| Cast::letter(txn)).collect()
    };
    let has_read_rightly = |(place, &txn): (usize, &Txn)| {
        let read = owner.answer(txn).map_or(&[][..], |(_, read)| read);
        cast.plans[txn]
            .participants
            .iter()
            .zip(read)
            .all(|(&partition, row)| *row == row_after(&order[..=place], partition))
    };
    row_after(order, owner.partition).starts_with(&owner.row()) && order.iter().enumerate().all(has_read_rightly)
}

impl Fate {
    fn of(cast: &Cast, txn: Txn, actors: &[&Actor]) -> Self {
        let plan = &cast.plans[txn];
        let vote = |partition| log(actors, partition).vote(txn);
        let has_voted = |&participant: &Partition| {
            let slot = if plan.votes_with_decision(participant) { plan.coordinator } else { participant };
            let has_writes = |record| match plan.protocol.is_in_line() {
                true => wire::logged_ops(record).is_ok_and(|ops| !ops.is_empty()),
                false => matches!(wire::redo_part(record, participant), Ok(Some(_))),
            };
            vote(slot).is_some_and(|record| has_writes(record) || !cast.writes_at(txn, participant))
        };
        let deciders = if plan.logs_decision() { &[plan.coordinator][..] } else { &plan.participants };
        let mut fate = Self {
            committed: deciders.iter().all(|&slot| vote(slot).is_some()),
            all_voted_yes: plan.participants.iter().all(has_voted),
            ..Self::default()
        };
        for actor in actors {
            let answer = match actor {
                Actor::Owner(owner) => {
                    // An owner that has been replaced drops its own run when it finds a copy's yes, or its successor's.
                    let may_run_again = cast.manner.has_copies || plan.protocol.is_witnessed();
                    let has_lost = may_run_again && owner.epoch < log(actors, owner.partition).epoch;
                    if let Standing::Applied(decision) = owner.standing(txn)
                        && !(has_lost && decision == Decision::Abort)
                        && cast.writes_at(txn, owner.partition)
                    {
                        fate.applied.add(decision);
                    }
                    owner.answer(txn).and_then(|(answer, _)| answer)
                }
                Actor::Client(client) => client.told().flatten().filter(|_| txn == 0),
                Actor::Log(_) => None,
            };
            answer.into_iter().for_each(|decision| fate.answered.add(decision));
        }
        // Under the fast path the answer comes before the votes, and binds them.
        if plan.protocol.is_witnessed() && fate.answered.commit && cast.writes(txn) {
            let has_lost_it = |owner: &Owner| {
                let is_current = owner.epoch == log(actors, owner.partition).epoch;
                is_current && cast.writes_at(txn, owner.partition) && owner.standing(txn) == Standing::Unheard
            };
            fate.applied.abort |= actors.iter().filter_map(|actor| as_owner(actor)).any(has_lost_it);
            fate.all_voted_yes = plan.participants.iter().all(|&slot| !log(actors, slot).has_aborted(txn));
            fate.committed = true;
        }
        if !cast.writes(txn) {
            // It leaves nothing behind but its answer.
            return Self { committed: fate.answered.commit, all_voted_yes: true, applied: fate.answered, ..fate };
        }
        fate
    }
}

/// What would follow from a state on a sound network.
struct Future<'a> {
    cast: &'a Arc<Cast>,
    space: &'a mut Space<Actor>,
    living: Vec<Id>,
    /// By partition.
    epochs: Vec<Epoch>,
}

impl Future<'_> {
    fn is_settled(&self) -> bool {
        let is_free = |owner: &Owner, txn| matches!(owner.standing(txn), Standing::Unheard | Standing::Applied(_));
        let mut owners = self.living.iter().filter_map(|&site| as_owner(self.space.site(site)));
        owners.all(|owner| !owner.owes_an_answer() && self.cast.txns().all(|txn| is_free(owner, txn)))
    }

    /// Whether a few rounds of time-outs settle everyone.
    fn heals(&mut self) -> bool {
        const ROUNDS: usize = 4;
        for _ in 0..ROUNDS {
            if self.is_settled() {
                return true;
            }
            let cues = (0..).zip(&self.epochs).flat_map(|(partition, &epoch)| self.cast.time_outs(partition, epoch));
            self.space.run_in_order(&mut self.living, cues.collect());
        }
        self.is_settled()
    }

    fn crash(&mut self, partition: Partition) {
        self.living.retain(|&site| as_owner(self.space.site(site)).is_none_or(|owner| owner.partition != partition));
    }

    fn restart(&mut self, partition: Partition) {
        self.epochs[partition as usize] += 1;
        let owner = Owner::successor(self.cast, partition, self.epochs[partition as usize]);
        self.living.push(self.space.name(Actor::Owner(owner)));
    }
}
