//! Runs stateright on a model, and reports what it finds.

use std::collections::HashMap;
use std::fmt::Display;
use std::hash::Hash;

use stateright::{Checker, Expectation, HasDiscoveries, Model, Property};

/// A model whose runs a person can read.
pub trait Narrated:
    Model<State: Clone + Hash + PartialEq + Send + Sync, Action: Clone + PartialEq> + Display + Send + Sync
{
    fn narrate(&self, action: &Self::Action) -> String;
}

/// Visits every state and prints how many there are. For each property that some run must have,
/// it gives the shortest such run. If a property fails, it panics with the shortest run that breaks it.
pub fn check<M: Narrated + 'static>(model: M) -> HashMap<&'static str, String> {
    let checker = model.checker().threads(1).finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    let model = checker.model();
    let narrate = |actions: Vec<M::Action>| actions.iter().map(|action| model.narrate(action) + "\n").collect();
    let runs: HashMap<_, String> =
        checker.discoveries().into_iter().map(|(name, path)| (name, narrate(path.into_actions()))).collect();
    let (sometimes, always): (Vec<_>, Vec<_>) =
        model.properties().into_iter().partition(|property| property.expectation == Expectation::Sometimes);
    for Property { name, .. } in always {
        if let Some(run) = runs.get(name) {
            panic!("{model}: \"{name}\" fails in this run:\n{run}");
        }
    }
    for Property { name, .. } in sometimes {
        assert!(runs.contains_key(name), "{model}: there is no run in which {name}");
    }
    println!("{:>9} states  {model}", checker.unique_state_count());
    runs
}
