//! The `outcome` query, which knows only the transaction's id. It drives the real `Terminator` as
//! `compute-node/src/coordinator/outcome.rs` does.

use std::collections::BTreeSet;

use cornus_commit::{Decision, Effect, Effects, Partition, Plan, SlotState, Terminator};

use super::message::{Address, Body, Message};
use super::partitions;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Client {
    pub query: Query,
    /// It uses this only once it has read a yes, which holds it.
    plan: Plan,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Query {
    Unasked,
    /// Reads every slot, or closes it with an abort. `blank` are those that told nothing.
    Looking {
        closing: bool,
        blank: BTreeSet<Partition>,
    },
    Terminating(Terminator),
    Told(Decision),
}

impl Client {
    pub fn new(plan: &Plan) -> Self {
        Self { query: Query::Unasked, plan: plan.clone() }
    }

    pub fn wants(&self, body: &Body) -> bool {
        let plan = &self.plan;
        match (&self.query, *body) {
            (Query::Told(_), _) => false,
            (query, Body::Begin) => *query == Query::Unasked,
            // Late answers to an earlier pass do not reach the terminator.
            (Query::Terminating(_), Body::Holds(slot, _)) => plan.logs_decision() && slot == plan.coordinator,
            (Query::Terminating(_), Body::Written { slot, .. }) => {
                !plan.logs_decision() && plan.participants.contains(&slot)
            }
            _ => true,
        }
    }

    pub fn hear(&mut self, body: &Body, sent: &mut Vec<Message>) {
        let (slot, state) = match (&mut self.query, *body) {
            (Query::Unasked, Body::Begin) => return self.look(false, sent),
            (Query::Looking { closing: false, .. }, Body::Holds(slot, state)) => (slot, state),
            (Query::Looking { closing: true, .. }, Body::Written { slot, state, .. }) => (slot, Some(state)),
            (Query::Terminating(terminator), _) => {
                let decision = body.event().and_then(|event| terminator.hear(&event));
                return decision.into_iter().for_each(|decision| self.query = Query::Told(decision));
            }
            _ => return,
        };
        match (state, &mut self.query) {
            (Some(SlotState::Final(Decision::Commit)), _) => self.query = Query::Told(Decision::Commit),
            (Some(SlotState::Yes), _) => self.terminate(sent),
            (None | Some(SlotState::Final(Decision::Abort)), Query::Looking { closing, blank }) => {
                blank.insert(slot);
                match (blank.len() == partitions(&self.plan).count(), *closing) {
                    (true, true) => self.query = Query::Told(Decision::Abort),
                    (true, false) => self.look(true, sent),
                    (false, _) => {}
                }
            }
            _ => {}
        }
    }

    fn look(&mut self, closing: bool, sent: &mut Vec<Message>) {
        self.query = Query::Looking { closing, blank: BTreeSet::new() };
        let look = |slot| match closing {
            true => Body::log_abort(Address::Client, slot, None),
            false => Body::Read.to(Address::Log(slot)),
        };
        sent.extend(partitions(&self.plan).map(look));
    }

    fn terminate(&mut self, sent: &mut Vec<Message>) {
        let (terminator, mut effects) = (Terminator::new(self.plan.clone()), Effects::new());
        terminator.probe(&mut effects);
        self.query = Query::Terminating(terminator);
        sent.extend(self.plan.logs_decision().then(|| Body::Read.to(Address::Log(self.plan.coordinator))));
        sent.extend(effects.into_iter().filter_map(|effect| match effect {
            Effect::LogAbort(slot) => Some(Body::log_abort(Address::Client, slot, None)),
            Effect::Ask(partition) => Some(Body::Ask(Address::Client).to(Address::Node(partition))),
            _ => None,
        }));
    }
}
