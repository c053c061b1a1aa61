//! Wall clocks that are wrong for a while, by moments or by hours, beside the other faults.

use std::sync::Arc;
use std::time::Duration;

use cornus_net::env;

use crate::testbed::Testbed;
use crate::world::Machine;

const HOURS: Duration = Duration::from_secs(12 * 3600);

/// Returns with every clock right. True if no two were ever wrong at once.
pub(super) async fn mislead(bed: &Testbed, clients: &[Arc<Machine>], time: Duration) -> bool {
    let (world, unit) = (&bed.world, bed.cluster.timers.unit());
    let machines: Vec<_> = bed.machines().chain(clients).collect();
    let (end, mut one_at_a_time) = (world.now() + time, true);
    if !world.one_in(3) {
        // Too little for any node to notice, and enough to upset an order that rests on clocks.
        if world.one_in(2) {
            machines.iter().for_each(|machine| machine.set_clock_error_us(world.up_to(unit).as_micros() as i64));
            world.count("clocks apart");
            env::sleep(time).await;
            machines.iter().for_each(|machine| machine.set_clock_error_us(0));
        }
        return one_at_a_time;
    }
    while world.now() < end {
        let victims = match world.below(4) {
            0 => machines.clone(),
            1 => machines.iter().copied().filter(|_| world.one_in(2)).collect(),
            _ => vec![world.pick(&machines)],
        };
        one_at_a_time &= victims.len() <= 1;
        let error_us = world.up_to(world.pick(&[unit * 8, unit * 60, HOURS])).as_micros() as i64 * world.pick(&[-1, 1]);
        // A rare one lasts until what it dated is trimmed.
        let lasts = world.up_to(unit * world.pick(&[8, 30, 30, 240]));
        for victim in &victims {
            world.note(format_args!("fault: the clock of {} is {error_us} us ahead for {lasts:?}", victim.name));
            victim.set_clock_error_us(error_us);
            // It then starts with its clock wrong.
            if world.one_in(6) {
                victim.kill();
            }
        }
        world.count("wrong clocks");
        env::sleep(lasts).await;
        world.note(format_args!("the clocks are right"));
        victims.iter().for_each(|victim| victim.set_clock_error_us(0));
        env::sleep(world.up_to(unit * 16)).await;
    }
    one_at_a_time
}
