//! Conflicts are settled by age. The figures are on virtual time, so they are exact for this code.

use std::time::Duration;

use cornus_client::{Error, FailureKind, Op, Protocol};
use cornus_net::env;
use cornus_proto::txn_reply::Outcome as Said;
use cornus_proto::txn_request::Then;
use cornus_sim::Layout;
use cornus_sim::world::Pace;
use futures::future::join_all;

use crate::support::{
    COORDINATORS, across_regions, call, client, contend, counters, first_step, increments, ms, on, settles,
};

fn assert_fair(case: &str, commits: &[u64]) {
    let (fewest, most) = (commits.iter().min().unwrap(), commits.iter().max().unwrap());
    assert!(*fewest > 0 && fewest * 2 >= *most, "{case}: {commits:?}");
}

#[test]
fn twelve_clients_on_three_keys_take_turns() {
    across_regions(async |bed| {
        let (hot, mut total) = (|| increments(bed, &[0, 1, 2]), 0);
        // Eleven commits under three-phase commit outlast the longest wait.
        for &protocol in Protocol::ALL.iter().filter(|&&protocol| protocol != Protocol::THREE_PC) {
            let clients = COORDINATORS.map(|via| client(bed, via, protocol));
            let (commits, attempts) =
                contend(bed, ms(15_000), async |number| clients[number % 3].run(hot()).await.is_ok()).await;
            assert_fair(protocol.name(), &commits);
            assert!(commits.iter().sum::<u64>() * 10 >= attempts * 8, "{protocol}: {commits:?} of {attempts}");
            total += commits.iter().sum::<u64>();
        }
        assert_eq!(counters(bed, &bed.client(), &[0, 1, 2]).await.unwrap(), [total; 3]);
    });
}

#[test]
fn plain_callers_take_turns_though_they_backdate_their_ids_and_a_clock_is_wrong() {
    across_regions(async |bed| {
        bed.machine("c1").set_clock_error_us(250_000);
        let attempt = async |number: usize| {
            let mut step = first_step(Protocol::PAXOS_COMMIT, increments(bed, &[0, 1, 2]), Then::Commit);
            step.txn.micros -= number as u64 * 2_000_000;
            call(bed, COORDINATORS[number % 3], &step).await.0 == Said::Committed
        };
        assert_fair("plain callers", &contend(bed, ms(15_000), attempt).await.0);
    });
}

#[test]
fn transactions_of_several_steps_that_upgrade_their_locks_do_not_starve() {
    across_regions(async |bed| {
        let clients = COORDINATORS.map(|via| client(bed, via, Protocol::PAXOS_COMMIT));
        let attempt = async |number: usize| {
            let (mut txn, [from, to]) = (clients[number % 3].begin().await, [number as u32 % 2, 1 - number as u32 % 2]);
            txn.get(bed.key_on(from)).await.is_ok() && txn.commit_with(increments(bed, &[to, from])).await.is_ok()
        };
        assert_fair("upgrades", &contend(bed, ms(20_000), attempt).await.0);
    });
}

#[test]
fn a_vote_stands_while_another_partition_waits_for_longer_than_a_commit_step() {
    across_regions(async |bed| {
        let clients = COORDINATORS.map(|via| client(bed, via, Protocol::TWO_PC));
        let own_and_hot = |number| [Op::add(format!("{}{number}", bed.key_on(1)), 1), Op::add(bed.key_on(2), 1)];
        let (commits, attempts) =
            contend(bed, ms(10_000), async |number| clients[0].run(own_and_hot(number)).await.is_ok()).await;
        assert_eq!(commits.iter().sum::<u64>(), attempts);
        assert!(ms(10_000) / *commits.iter().max().unwrap() as u32 > bed.cluster.timers.commit_step(), "{commits:?}");
    });
}

#[test]
fn scans_of_all_accounts_finish_and_add_up_and_the_writers_go_on() {
    const ACCOUNTS: usize = 1000;
    across_regions(async |bed| {
        let account = |number: usize| format!("account/{number}");
        bed.client().run((0..ACCOUNTS).map(|number| Op::put(account(number), "0"))).await.unwrap();
        for protocol in [Protocol::CORNUS, Protocol::PAXOS_COMMIT] {
            let clients = COORDINATORS.map(|via| client(bed, via, protocol));
            let transfer = async |number: usize| {
                let ops = [-1, 1].map(|delta| Op::add(account(bed.world.below(ACCOUNTS)), delta));
                clients[number % 3].run(ops).await.is_ok()
            };
            let scan = async |number: u32| {
                env::sleep(ms(500) * number).await;
                let rows = clients[0].run([Op::scan_prefix("account/", 0)]).await.unwrap().results.remove(0).rows;
                let total: i64 =
                    rows.iter().map(|(_, value)| str::from_utf8(value).unwrap().parse::<i64>().unwrap()).sum();
                assert_eq!((rows.len(), total), (ACCOUNTS, 0), "{protocol}");
            };
            let alone: u64 = contend(bed, ms(5_000), &transfer).await.0.iter().sum::<u64>() * 2;
            let ((beside, _), _) =
                tokio::join!(biased; contend(bed, ms(10_000), &transfer), join_all((0..20).map(scan)));
            let beside: u64 = beside.iter().sum();
            assert!(beside * 10 >= alone * 7, "{protocol}: {beside} of {alone}");
        }
    });
}

#[test]
fn nobody_waits_long_for_an_idle_client_and_the_younger_of_the_two_aborts() {
    on(Layout::new(3, 2, ms(10)), async |bed| {
        let unit = bed.cluster.timers.unit();
        for &protocol in Protocol::ALL {
            let client = client(bed, "c0", protocol);
            let (mut older, mut younger) = (client.begin().await, client.begin().await);
            older.execute(increments(bed, &[0])).await.unwrap();
            younger.execute(increments(bed, &[1])).await.unwrap();
            env::sleep(unit * 2).await;

            let asked = bed.world.now();
            for answer in join_all((0..5).map(|_| client.run(increments(bed, &[0])))).await {
                assert!(matches!(answer, Err(Error::Aborted { reason, .. }) if reason.is(FailureKind::Conflict)));
            }
            let longest = if protocol.asks_for_votes() { ms(30) } else { unit * 5 / 2 };
            assert!(bed.world.now() - asked <= longest, "{protocol}: {:?}", bed.world.now() - asked);

            older.commit_with(increments(bed, &[1])).await.unwrap();
            let lost = younger.commit().await.unwrap_err();
            assert!(lost.is_retryable(), "{protocol}: {lost}");
            settles(bed).await;
        }
        assert_eq!(counters(bed, &bed.client(), &[0, 1]).await.unwrap(), [Protocol::ALL.len() as u64; 2]);
    });
}

#[test]
fn rule_15_a_wait_behind_a_client_that_never_ends_has_a_bound_and_no_wait_has_none() {
    on(Layout::new(3, 2, ms(10)), async |bed| {
        let (client, timers) = (client(bed, "c0", Protocol::CORNUS), bed.cluster.timers);
        let mut talker = client.begin().await;
        talker.execute(increments(bed, &[1])).await.unwrap();
        let talk = async {
            loop {
                talker.get(bed.key_on(1)).await.unwrap();
            }
        };
        let wait = async {
            for (no_wait, least) in [(false, timers.lock_wait()), (true, ms(0))] {
                let asked = bed.world.now();
                let error = client.no_wait(no_wait).run(increments(bed, &[0, 1])).await.unwrap_err();
                assert!(matches!(&error, Error::Aborted { reason, .. } if reason.is(FailureKind::Conflict)), "{error}");
                assert!((least..least + ms(150)).contains(&(bed.world.now() - asked)));
            }
        };
        tokio::select! { biased; () = wait => {}, () = talk => {} }
    });
}

#[test]
fn a_read_that_gives_way_where_it_waits_starts_again() {
    on(Layout::new(3, 2, ms(10)), async |bed| {
        let (client, key) = (client(bed, "c0", Protocol::CORNUS), |name: &str| format!("{}{name}", bed.key_on(1)));
        let (mut oldest, mut writer) = (client.begin().await, client.begin().await);
        oldest.get(key("z")).await.unwrap();
        writer.put(key("m1"), "new").await.unwrap();
        let others = async {
            env::sleep(ms(30)).await;
            oldest.commit_with([Op::put(key("a"), "new")]).await.unwrap();
            writer.commit().await.unwrap();
        };
        let (read, ()) = tokio::join!(biased; client.run([Op::get(key("a")), Op::scan_prefix(key("m"), 0)]), others);
        assert_eq!(read.unwrap().results[1].rows.len(), 1);
    });
}

#[test]
fn rule_18_a_long_request_behind_many_readers_costs_no_lease() {
    on(Layout::new(1, 1, ms(2)), async |bed| {
        bed.machine("c0").set_pace(Pace { poll: Duration::ZERO, slowness: 100 });
        let client = bed.client();
        let read = async |_| {
            let mut txn = client.begin().await;
            txn.get("hot").await.map(|_| txn).unwrap()
        };
        let readers = join_all((0..200).map(read)).await;
        let asked = bed.world.now();
        assert!(client.run(vec![Op::put("hot", ""); 10_000]).await.unwrap_err().is_retryable());
        assert!(bed.world.now() - asked < bed.cluster.timers.lease() / 2, "{:?}", bed.world.now() - asked);
        drop(readers);
    });
}
