//! What must hold of one transaction. AC1 to AC5 are those of the Cornus paper.

use cornus_commit::{Decision, Plan, SlotState};
use stateright::Property;

use super::world::{Actor, FIRST_EPOCH, Query, Stage, World, partitions};
use super::{Fault, Transaction};

/// All that the properties need to know of a state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Facts {
    /// The logs hold a commit by the protocol's own rule. Once true, it stays so.
    committed: bool,
    all_voted_yes: bool,
    /// By any owner there has been, and so by each partition's last.
    applied: Seen,
    /// By the coordinator or the outcome query.
    answered: Seen,
    decided_twice: bool,
    all_done: bool,
    forgotten: bool,
    recovered_commit: bool,
    /// Whether all would settle if every message now in flight were lost and nothing else went wrong.
    settles: bool,
    settles_without_coordinator: bool,
    settles_after_its_restart: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Seen {
    commit: bool,
    abort: bool,
}

impl Seen {
    fn add(&mut self, decision: &Decision) {
        *if *decision == Decision::Commit { &mut self.commit } else { &mut self.abort } = true;
    }

    fn matches(self, committed: bool) -> bool {
        if committed { !self.abort } else { !self.commit }
    }
}

impl Facts {
    pub fn of(plan: &Plan, actors: &[&Actor]) -> Self {
        let mut world = World::new(actors.iter().copied().cloned().collect());
        let logged = |&partition: &u32| world.log(partition).voted;
        let sent = |&partition: &u32| {
            actors
                .iter()
                .any(|actor| matches!(actor, Actor::Owner(owner) if owner.partition == partition && owner.voted))
        };
        let mut facts = Self {
            committed: if plan.logs_decision() {
                logged(&plan.coordinator)
            } else {
                plan.participants.iter().all(logged)
            },
            all_voted_yes: plan
                .participants
                .iter()
                .all(|p| if plan.votes_with_decision(*p) { sent(p) } else { logged(p) }),
            ..Self::default()
        };
        actors.iter().for_each(|actor| facts.add(actor));

        let epochs: Vec<_> = partitions(plan).map(|partition| world.log(partition).epoch).collect();
        world.actors.retain(|actor| match actor {
            Actor::Owner(owner) => owner.epoch == epochs[owner.partition as usize],
            Actor::Coordinator(_) => epochs[plan.coordinator as usize] == FIRST_EPOCH,
            Actor::Log(_) => true,
            Actor::Client(_) => false,
        });
        facts.all_done = is_settled(&world);
        facts.settles = facts.all_done || heals(&mut World::new(world.actors.clone()), plan);
        world.crash(plan.coordinator);
        facts.settles_without_coordinator = heals(&mut world, plan);
        world.restart(plan.coordinator, plan);
        facts.settles_after_its_restart = heals(&mut world, plan);
        facts
    }

    pub fn is_blocked(&self) -> bool {
        !self.settles_without_coordinator
    }

    fn add(&mut self, actor: &Actor) {
        match actor {
            Actor::Owner(owner) => {
                owner.applied.iter().for_each(|decision| self.applied.add(decision));
                self.decided_twice |= owner.applied.len() > 1;
                self.recovered_commit |= owner.epoch > FIRST_EPOCH && owner.applied == [Decision::Commit];
            }
            Actor::Coordinator(session) => {
                session.answers.iter().flatten().for_each(|decision| self.answered.add(decision));
                self.decided_twice |= session.answers.len() > 1;
            }
            Actor::Client(client) => {
                if let Query::Told(decision) = &client.query {
                    self.answered.add(decision);
                }
            }
            Actor::Log(log) => self.forgotten |= log.slot == Some(SlotState::Forgotten),
        }
    }
}

fn is_settled(world: &World) -> bool {
    world.actors.iter().all(|actor| match actor {
        Actor::Owner(owner) => owner.stage == Stage::Free,
        Actor::Coordinator(session) => session.machine.is_none() || !session.answers.is_empty(),
        Actor::Log(_) | Actor::Client(_) => true,
    })
}

/// Whether a few rounds of time-outs on a sound network settle everyone.
fn heals(world: &mut World, plan: &Plan) -> bool {
    const ROUNDS: usize = 3;
    for _ in 0..ROUNDS {
        if is_settled(world) {
            break;
        }
        partitions(plan).for_each(|partition| world.time_out(partition));
        while let Some((_, message)) = world.in_flight.pop_front() {
            world.deliver(&message);
        }
    }
    is_settled(world)
}

pub fn of(plan: &Plan, faults: &[Fault]) -> Vec<Property<Transaction>> {
    type P = Property<Transaction>;
    let mut properties = vec![
        P::always("AC1: every owner decides as the logs do", |_, s| s.facts.applied.matches(s.facts.committed)),
        P::always("AC2: nobody decides twice", |_, s| !s.facts.decided_twice),
        P::always("AC3: a commit needs every yes", |_, s| !s.facts.committed || s.facts.all_voted_yes),
        P::always("AC5: all settle once faults end", |_, s| s.facts.settles && s.facts.settles_after_its_restart),
        P::always("the client's answer is the outcome", |_, s| s.facts.answered.matches(s.facts.committed)),
        P::sometimes("it commits", |_, s| s.facts.all_done && s.facts.applied.commit),
    ];
    properties.push(match plan.logs_decision() {
        true => P::sometimes("it blocks with the coordinator gone", |_, s| s.facts.is_blocked()),
        false => P::always("all settle with the coordinator gone", |_, s| !s.facts.is_blocked()),
    });
    if faults.is_empty() {
        properties.push(P::eventually("AC4: with no fault it commits", |_, s| {
            s.facts.all_done && s.facts.answered.commit && s.facts.applied.commit
        }));
    } else {
        properties.push(P::sometimes("it aborts", |_, s| s.facts.all_done && s.facts.applied.abort));
    }
    if faults.iter().any(|fault| matches!(fault, Fault::Takeover(partition) if plan.participants.contains(partition))) {
        properties.push(P::sometimes("a new owner recovers a commit", |_, s| s.facts.recovered_commit));
    }
    if faults.contains(&Fault::Trimming) {
        properties.push(P::sometimes("a slot is forgotten", |_, s| s.facts.forgotten));
    }
    properties
}
