//! `ordered`. The figures are on virtual time, so they are exact for this code.

use std::cell::Cell;
use std::time::Duration;

use cornus_client::{Client, Op, Outcome, Protocol};
use cornus_net::env;
use cornus_sim::{Layout, Testbed};
use futures::future::join_all;

use crate::support::{
    AMPLE, COORDINATORS, across_regions, client, contend, counters, counters_within, increments, ms, numbers, on,
    restart_owners, settles,
};

fn in_line(bed: &Testbed) -> [Client; 3] {
    COORDINATORS.map(|via| client(bed, via, Protocol::ORDERED))
}

/// Commits in five seconds, of which none may abort.
async fn commits(bed: &Testbed, ops: impl Fn(usize) -> Vec<Op>) -> u64 {
    let clients = in_line(bed);
    let attempt = async |number: usize| {
        env::sleep(bed.world.up_to(ms(5))).await;
        clients[number % 3].run(ops(number)).await.unwrap().protocol == Protocol::ORDERED
    };
    contend(bed, ms(5000), attempt).await.0.iter().sum()
}

#[test]
fn hot_keys_commit_as_often_as_cold_ones_also_with_clocks_300_ms_apart() {
    for skew_us in [0, 150_000] {
        across_regions(async |bed| {
            bed.machine("c0").set_clock_error_us(-skew_us);
            bed.machine("c2").set_clock_error_us(skew_us);
            let own =
                |number| (0..3).map(|partition| Op::add(format!("{}{number}", bed.key_on(partition)), 1)).collect();
            let (cold, hot) = (commits(bed, own).await, commits(bed, |_| increments(bed, &[0, 1, 2])).await);
            println!("clocks {} ms apart: {cold} commits on cold keys, {hot} on hot ones", skew_us / 500);
            assert!(hot * 10 >= cold * if skew_us == 0 { 9 } else { 7 }, "{hot} against {cold}");
            restart_owners(bed).await;
            assert_eq!(counters(bed, &bed.client(), &[0, 1, 2]).await.unwrap(), [hot; 3]);
        });
    }
}

#[test]
fn readers_of_hot_keys_stand_in_line_too_and_see_them_equal() {
    across_regions(async |bed| {
        let clients = in_line(bed);
        let attempt = async |number: usize| {
            let reads = (0..3).map(|partition| Op::get(bed.key_on(partition))).collect();
            let ops = if number < 6 { reads } else { increments(bed, &[0, 1, 2]) };
            let seen = numbers(&clients[number % 3].run(ops).await.unwrap());
            seen == [seen[0]; 3]
        };
        let (commits, attempts) = contend(bed, ms(6000), attempt).await;
        assert_eq!(commits.iter().sum::<u64>(), attempts);
        assert!(commits.iter().all(|&own| own >= 40), "{commits:?}");
    });
}

#[test]
fn twenty_buyers_at_once_get_just_the_five_that_are_left() {
    across_regions(async |bed| {
        let (clients, stock) = (in_line(bed), bed.key_on(1));
        clients[0].run([Op::put(&stock, "5")]).await.unwrap();
        let buy = async |number: usize| clients[number % 3].run([Op::add_within(&stock, -1, 0..)]).await;
        let (sold, refused): (Vec<_>, Vec<_>) = join_all((0..20).map(buy)).await.into_iter().partition(Result::is_ok);
        let mut left: Vec<_> = sold.iter().flatten().flat_map(numbers).collect();
        left.sort_unstable();
        assert_eq!(left, [0, 1, 2, 3, 4]);
        assert!(refused.iter().all(|refusal| refusal.as_ref().unwrap_err().failed_op() == Some(0)), "{refused:?}");
    });
}

#[test]
fn one_that_locks_gets_its_turn_on_keys_that_are_never_out_of_line() {
    across_regions(async |bed| {
        let (clients, locker) = (in_line(bed), client(bed, "c1", Protocol::PAXOS_COMMIT));
        let attempt = async |number: usize| {
            env::sleep(bed.world.up_to(ms(20))).await;
            let client = if number == 0 { &locker } else { &clients[number % 3] };
            client.run(increments(bed, &[0, 1, 2])).await.is_ok()
        };
        let (commits, _) = contend(bed, ms(15_000), attempt).await;
        assert!(commits.iter().all(|&own| own >= 10), "{commits:?}");
        assert_eq!(counters(bed, &bed.client(), &[0, 1, 2]).await.unwrap(), [commits.iter().sum::<u64>(); 3]);
    });
}

#[test]
fn a_line_that_never_empties_by_itself_lets_one_that_locks_through() {
    across_regions(async |bed| {
        let [in_line, locker] = [Protocol::ORDERED, Protocol::PAXOS_COMMIT].map(|protocol| client(bed, "c0", protocol));
        let attempt = async |_| {
            env::sleep(bed.world.up_to(ms(30))).await;
            in_line.run(increments(bed, &[0])).await.is_ok()
        };
        let lock = async {
            env::sleep(ms(1000)).await;
            env::timeout(ms(200), locker.run(increments(bed, &[0]))).await
        };
        assert!(matches!(tokio::join!(biased; contend(bed, ms(2000), attempt), lock).1, Ok(Ok(_))));
    });
}

/// The votes are durable, and neither participant knows. The next transaction has the slower clock.
#[test]
fn whoever_hears_of_a_commit_from_outcome_comes_after_it() {
    on(Layout::new(3, 4, ms(2)), async |bed| {
        let [first, next] = ["c0", "c3"].map(|via| client(bed, via, Protocol::ORDERED));
        bed.machine("c3").set_clock_error_us(-250_000);
        for (from, to) in ["s0", "s1", "s2", "c1", "c2"].into_iter().flat_map(|from| [(from, "c1"), (from, "c2")]) {
            bed.network.route(from, to).set_delay(ms(200));
        }
        let txn = first.begin().await;
        let id = txn.id();
        let ask_and_go_on = async {
            env::sleep(ms(20)).await;
            assert_eq!(next.outcome(id).await.unwrap(), Outcome::Committed);
            numbers(&next.run(increments(bed, &[1, 2])).await.unwrap())
        };
        assert_eq!(tokio::join!(biased; txn.commit_with(increments(bed, &[1, 2])), ask_and_go_on).1, [2, 2]);
    });
}

/// The first reaches partition 0 late, and so runs second, though its proposal at partition 1 was the earlier.
#[test]
fn a_new_owner_finds_a_stamp_that_was_not_its_own_proposal() {
    on(Layout::new(3, 3, ms(2)), async |bed| {
        // A checkpoint would have the order. This way the next is an interval away.
        restart_owners(bed).await;
        bed.network.route("c2", "c0").set_delay(ms(100));
        bed.network.route("c1", "c0").set_delay(ms(30));
        let append = async |pause, via, letter| {
            env::sleep(ms(pause)).await;
            client(bed, via, Protocol::ORDERED)
                .run([0, 1].map(|partition| Op::append(bed.key_on(partition), letter)))
                .await
                .unwrap()
        };
        tokio::join!(biased; append(0, "c2", "a"), append(20, "c0", "b"));
        env::sleep(ms(150)).await;
        bed.start("c1");
        settles(bed).await;
        let read = bed.client().run([0, 1].map(|partition| Op::get(bed.key_on(partition)))).await.unwrap();
        assert!(read.results.iter().all(|result| result.value == Some("ba".into())), "{:?}", read.results);
    });
}

#[test]
fn with_a_coordinator_gone_for_good_the_others_settle_a_hot_line_and_go_on() {
    for moment in (0..120).step_by(20) {
        across_regions(async |bed| {
            let (clients, is_alive) = (in_line(bed), Cell::new(true));
            let load = contend(bed, ms(1000 + moment), async |number| {
                env::sleep(bed.world.up_to(ms(30))).await;
                is_alive.get() && clients[number % 3].run(increments(bed, &[0, 1, 2])).await.is_ok()
            });
            let watch = async {
                env::sleep(ms(1000 + moment)).await;
                bed.machine("c0").cut_power();
                is_alive.set(false);
                let killed = bed.world.now();
                let seen = numbers(&clients[1].run(increments(bed, &[1, 2])).await.unwrap());
                assert!(bed.world.now() - killed < Duration::from_secs(5));
                assert_eq!(seen[0], seen[1]);
            };
            tokio::join!(biased; load, watch);
            bed.start("c0");
            let seen = counters_within(bed, AMPLE, &clients[1], &[0, 1, 2]).await;
            assert_eq!([seen[0] + 1; 2], seen[1..]);
        });
    }
}

/// To wait for a transaction's own participants is not enough. `slow` is ahead of `middle` at partition 1, and has not reached
/// partition 2. If partition 0 ran `middle` and then `first`, `last` could still come before all three.
#[test]
fn nothing_comes_before_an_answered_transaction_by_way_of_one_that_is_still_on_its_way() {
    on(Layout::new(3, 4, ms(2)), async |bed| {
        let at = |via| client(bed, via, Protocol::ORDERED);
        at("c0").run((0..4).map(|partition| Op::put(bed.key_on(partition), "0"))).await.unwrap();
        env::sleep(ms(500)).await;
        ["c1", "c3"].into_iter().for_each(|from| bed.network.route(from, "c2").set_delay(ms(400)));
        let after = async |pause, via, partitions: &[u32]| {
            env::sleep(ms(pause)).await;
            numbers(&at(via).run(increments(bed, partitions)).await.unwrap())
        };
        let first_then_last = async { (after(40, "c0", &[0]).await, after(0, "c2", &[2]).await) };
        let (slow, middle, (first, last)) =
            tokio::join!(biased; after(0, "c3", &[1, 2]), after(20, "c0", &[0, 1]), first_then_last);
        let is_a_cycle = last[0] < slow[1] && slow[0] < middle[1] && middle[0] < first[0];
        assert!(!is_a_cycle, "{last:?} {slow:?} {middle:?} {first:?}");
    });
}

/// Checkpoints are slow here, so adds commit while rows are copied.
#[test]
fn no_add_is_replayed_over_a_row_that_has_it() {
    let mut layout = Layout::new(3, 2, ms(20));
    (layout.compute_tuning.checkpoint_bytes, layout.compute_tuning.segment_bytes) = (4096, 256);
    on(layout, async |bed| {
        let (writer, key) = (client(bed, "c0", Protocol::ORDERED), |number| format!("{}{number:03}", bed.key_on(0)));
        writer.run((0..60).map(|number| Op::put(key(number), "0"))).await.unwrap();
        let mut total = 0;
        for _ in 0..3 {
            let add =
                async |number: usize| writer.run((0..5).map(|own| Op::add(key(number * 5 + own), 1))).await.is_ok();
            total += contend(bed, ms(1500), add).await.0.iter().sum::<u64>();
            restart_owners(bed).await;
            let read = bed.client().run((0..60).map(|number| Op::get(key(number)))).await.unwrap();
            assert_eq!(numbers(&read).iter().sum::<u64>(), 5 * total);
        }
    });
}

#[test]
fn what_it_cannot_carry_runs_under_locks_and_the_answer_says_so() {
    on(Layout::new(3, 2, ms(2)), async |bed| {
        for protocol in [Protocol::ORDERED, Protocol::MDCC_FAST] {
            let client = client(bed, "c0", protocol);
            let mut txn = client.begin().await;
            txn.execute(increments(bed, &[0])).await.unwrap();
            let in_steps = txn.commit_with(increments(bed, &[1])).await.unwrap();
            let large = client.run([Op::put(bed.key_on(0) + "large", vec![0; 2 << 20])]).await.unwrap();
            assert_eq!([in_steps.protocol, large.protocol], [Protocol::PAXOS_COMMIT; 2]);
            assert_eq!(client.outcome(in_steps.id).await.unwrap(), Outcome::Committed);
            settles(bed).await;
        }
    });
}
