//! What must hold. AC1 to AC5 are those of the Cornus paper.

use cornus_core::rehearsal::Cast;
use stateright::Property;

use super::facts::Fate;
use super::{Fault, State, Transactions};

type P = Property<Transactions>;

fn each(model: &Transactions, state: &State, holds: fn(&Fate) -> bool) -> bool {
    state.facts.txns[model.start.cast.txns()].iter().all(holds)
}

pub fn of(cast: &Cast, faults: &[Fault]) -> Vec<P> {
    let mut properties = vec![
        P::always("AC1: every owner decides as the logs do", |m, s| {
            each(m, s, |txn| txn.applied.matches(txn.committed))
        }),
        P::always("AC2: nothing is applied twice", |_, s| !s.facts.applied_twice),
        P::always("AC3: a commit needs every yes", |m, s| each(m, s, |txn| !txn.committed || txn.all_voted_yes)),
        P::always("AC5: all settle once faults end", |_, s| s.facts.settles && s.facts.settles_after_its_restart),
        P::always("the client's answer is the outcome", |m, s| each(m, s, |txn| txn.answered.matches(txn.committed))),
        P::always("rows and reads show one order", |_, s| s.facts.serial),
    ];
    let aborts = P::sometimes("it aborts", |_, s| s.facts.all_done && s.facts.txns[0].applied.abort);
    if !cast.fails_at.is_empty() {
        properties.extend([aborts, P::always("a failed condition never commits", |_, s| !s.facts.txns[0].committed)]);
        return properties;
    }
    properties.push(P::sometimes("it commits", |_, s| s.facts.all_done && s.facts.txns[0].applied.commit));
    if cast.plans.iter().any(|plan| plan.protocol.blocks()) {
        let is_elsewhere = cast.plans[0].participants != [cast.plans[0].coordinator];
        let blocks = P::sometimes("it blocks with the coordinator gone", |_, s| !s.facts.settles_without_coordinator);
        properties.extend((is_elsewhere && cast.plans[0].blocks() && cast.writes(0)).then_some(blocks));
    } else if !cast
        .plans
        .iter()
        .any(|plan| plan.protocol.is_witnessed() && plan.participants.contains(&cast.plans[0].coordinator))
    {
        // An intent waits for its own partition's next owner, whoever coordinates.
        properties.push(P::always("all settle with the coordinator gone", |_, s| s.facts.settles_without_coordinator));
    }
    match (cast.plans.len(), faults.is_empty()) {
        (1, true) => properties.push(P::eventually("AC4: with no fault it commits", |_, s| {
            s.facts.all_done && s.facts.txns[0].answered.commit && s.facts.txns[0].applied.commit
        })),
        (1, false) => properties.push(aborts),
        _ => {
            properties
                .push(P::sometimes("all commit", |m, s| s.facts.all_done && each(m, s, |txn| txn.applied.commit)));
            let in_line = cast.plans.iter().filter(|plan| plan.protocol.is_in_line()).count();
            let may_cross = cast.plans.iter().filter(|plan| plan.participants.len() > 1).count() > 1;
            if in_line == 0 && may_cross {
                properties.push(P::sometimes("a conflict aborts one", |m, s| !each(m, s, |txn| !txn.answered.abort)));
                let oldest_wins = P::always("the older never aborts", |_, s| !s.facts.txns[0].answered.abort);
                properties.extend((faults.is_empty() && !cast.manner.no_wait).then_some(oldest_wins));
            } else if faults.is_empty() {
                properties.push(P::always("no conflict aborts one in line", |m, s| {
                    let plans = m.start.cast.plans.iter().zip(s.facts.txns);
                    plans.filter(|(plan, _)| plan.protocol.is_in_line()).all(|(_, txn)| !txn.answered.abort)
                }));
            }
            let no_deadlock = P::eventually("with no fault, and so no time-out, all end", |m, s| {
                s.facts.all_done && each(m, s, |txn| txn.answered.commit || txn.answered.abort)
            });
            properties.extend(faults.is_empty().then_some(no_deadlock));
        }
    }
    let takes_part = |partition| cast.plans[0].participants.contains(partition);
    if faults.iter().any(|fault| matches!(fault, Fault::Takeover(partition) if takes_part(partition))) {
        properties.push(P::sometimes("a new owner recovers a commit", |_, s| s.facts.recovered_commit));
    }
    if faults.contains(&Fault::Trimming) {
        properties.push(P::sometimes("a slot is forgotten", |_, s| s.facts.forgotten));
    }
    properties
}
