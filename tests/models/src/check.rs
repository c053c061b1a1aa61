//! Runs stateright on a model, and reports what it finds.

use std::fmt::Display;
use std::hash::Hash;

use stateright::{Checker, Expectation, HasDiscoveries, Model, Path, Property, UniformChooser};

/// A model whose runs a person can read.
pub trait Narrated:
    Model<State: Clone + Hash + PartialEq + Send + Sync, Action: Clone + PartialEq> + Display + Send + Sync
{
    fn narrate(&self, action: &Self::Action) -> String;

    /// A line for each step.
    fn narrate_run(&self, run: Path<Self::State, Self::Action>) -> String {
        run.into_actions().iter().map(|action| self.narrate(action) + "\n").collect()
    }
}

/// Visits every state and prints how many there are. If a property fails, it panics with a run that
/// breaks it.
pub fn check(model: impl Narrated + 'static) {
    let checker = model.checker().threads(1).finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    report(&checker, true);
    println!("{:>9} states  {}", checker.unique_state_count(), checker.model());
}

/// For a model with too many states to visit: takes seeded random runs, of this many steps in all.
pub fn sample(model: impl Narrated + 'static, steps: usize) {
    let builder = model.checker().threads(1).finish_when(HasDiscoveries::AnyFailures).target_state_count(steps);
    let checker = builder.spawn_simulation(1, UniformChooser).join();
    report(&checker, false);
    println!("{:>9} sampled {}", checker.state_count(), checker.model());
}

fn report<M: Narrated>(checker: &impl Checker<M>, has_seen_all: bool) {
    let (model, mut runs) = (checker.model(), checker.discoveries());
    let (sometimes, always): (Vec<_>, Vec<_>) =
        model.properties().into_iter().partition(|property| property.expectation == Expectation::Sometimes);
    for Property { name, .. } in always {
        if let Some(run) = runs.remove(name) {
            panic!("{model}: \"{name}\" fails in this run:\n{}", model.narrate_run(run));
        }
    }
    for Property { name, .. } in sometimes.into_iter().filter(|_| has_seen_all) {
        assert!(runs.contains_key(name), "{model}: there is no run in which {name}");
    }
}
