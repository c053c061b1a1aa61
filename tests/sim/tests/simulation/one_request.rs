//! Operations that ride on the vote request, reads in one round trip, and conditions.

use cornus_client::{Error, FailureKind, Op, Outcome, Protocol};
use cornus_net::env;
use cornus_proto::txn_reply::Outcome as Said;
use cornus_proto::txn_request::Then;
use cornus_proto::{Body, limits};
use cornus_sim::Layout;
use futures::future::join_all;

use crate::support::{
    AMPLE, at_message, call, client, counters, counters_within, first_step, increments, ms, on, settles,
};

#[test]
fn rule_20_a_failed_condition_aborts_everything_and_the_first_is_named_under_every_protocol() {
    on(Layout::new(3, 3, ms(10)), async |bed| {
        let [near, middle, far] = [0, 1, 2].map(|partition| bed.key_on(partition));
        for (&protocol, separate) in Protocol::ALL.iter().flat_map(|protocol| [(protocol, false), (protocol, true)]) {
            let client = client(bed, "c0", protocol).separate_execution(separate);
            // The later condition fails first, at the coordinator's own partition.
            let ops = [Op::add(&middle, 1), Op::expect(&far, "1"), Op::add_within(&near, -1, 0..)];
            let error = client.run(ops.clone()).await.unwrap_err();
            let Error::Aborted { id, reason } = &error else { panic!("{protocol}: {error}") };
            assert_eq!((error.failed_op(), error.is_retryable()), (Some(1), false), "{protocol}: {error}");
            assert!(reason.message.contains(&far), "{reason}");
            assert_eq!(client.outcome(*id).await.unwrap(), Outcome::Aborted);
            assert_eq!(call(bed, "c1", &first_step(protocol, ops.into(), Then::Commit)).await.0, Said::Aborted);
            let not_a_number = [Op::put(&near, "x"), Op::add(&near, 1), Op::expect(&far, "1")];
            assert_eq!(client.run(not_a_number).await.unwrap_err().failed_op(), Some(2), "{protocol}");
            assert_eq!(counters(bed, &client, &[0, 1, 2]).await.unwrap(), [0, 0, 0], "{protocol}");
        }
    });
}

#[test]
fn a_stock_is_sold_exactly_once_over() {
    on(Layout::new(3, 2, ms(10)), async |bed| {
        let (stock, sold) = (bed.key_on(0), bed.key_on(1));
        bed.client().run([Op::expect_absent(&stock), Op::put(&stock, "20")]).await.unwrap();
        let seller = async |(number, &protocol): (usize, &Protocol)| loop {
            let client = client(bed, ["c0", "c1"][number % 2], protocol);
            match client.run([Op::add(&sold, 1), Op::add_within(&stock, -1, 0..)]).await {
                Err(error) if !error.is_retryable() => return assert_eq!(error.failed_op(), Some(1), "{error}"),
                _ => {}
            }
        };
        join_all(Protocol::ALL.iter().enumerate().map(seller)).await;
        assert_eq!(counters(bed, &bed.client(), &[0, 1]).await.unwrap(), [0, 20]);
    });
}

#[test]
fn rule_20_results_that_are_too_large_together_abort_and_others_commit() {
    on(Layout::new(1, 2, ms(2)), async |bed| {
        let large = |partition| format!("{}large", bed.key_on(partition));
        for partition in [0, 1] {
            bed.client().run([Op::put(large(partition), vec![b'x'; limits::VALUE_BYTES])]).await.unwrap();
        }
        let gets = |counts: [usize; 2]| {
            [0, 1].into_iter().zip(counts).flat_map(|(partition, count)| vec![Op::get(large(partition)); count])
        };
        for (done, protocol) in (0..).zip([
            Protocol::CORNUS,
            Protocol::TWO_PC,
            Protocol::PAXOS_COMMIT,
            Protocol::ORDERED,
            Protocol::MDCC_FAST,
        ]) {
            let client = client(bed, "c0", protocol);
            let error = client.run(gets([3, 2]).chain(increments(bed, &[0, 1]))).await.unwrap_err();
            assert!(matches!(&error, Error::Aborted { reason, .. } if reason.is(FailureKind::Invalid)), "{error}");
            assert_eq!(counters(bed, &client, &[0, 1]).await.unwrap(), [done; 2], "{protocol}");
            client.run(gets([3, 0]).chain(increments(bed, &[0, 1]))).await.unwrap();
        }
    });
}

/// The first has voted at partition 1, where it only reads, and its write is still on its way to partition 2.
#[test]
fn rule_7_a_new_owner_keeps_writers_off_what_a_vote_has_read() {
    on(Layout::new(3, 3, ms(2)), async |bed| {
        let (read, written) = (bed.key_on(1), bed.key_on(2));
        let mut txn = client(bed, "c0", Protocol::TWO_PC).begin().await;
        txn.execute([Op::put(bed.key_on(0), "1")]).await.unwrap();
        let has_voted = |message: &cornus_sim::world::Message| {
            message.from == "c1"
                && matches!(message.body, Body::Step(step) if matches!(step.kind, Some(cornus_proto::txn_message::Kind::Vote(_))))
        };
        bed.network.route("c0", "c2").set_delay(ms(500));
        let crashed = at_message(bed, has_voted, |bed, _| {
            ["c0", "c1"].into_iter().for_each(|name| bed.machine(name).cut_power())
        });
        env::spawn(async move { drop(txn.commit_with([Op::get(read), Op::add(written, 1)]).await) });
        crashed.await;
        bed.start("c1");
        let writer = client(bed, "c1", Protocol::CORNUS);
        assert_eq!(counters_within(bed, AMPLE, &writer, &[1]).await, [0]);
        let blocked = writer.run(increments(bed, &[1])).await.unwrap_err();
        assert!(matches!(&blocked, Error::Aborted { reason, .. } if reason.is(FailureKind::Conflict)), "{blocked}");
        bed.start("c0");
        settles(bed).await;
        writer.run(increments(bed, &[1])).await.unwrap();
    });
}

#[test]
fn a_partition_with_no_owner_aborts_a_transaction_that_has_voted_elsewhere() {
    on(Layout::new(1, 2, ms(10)), async |bed| {
        bed.machine("c1").kill();
        env::sleep(ms(100)).await;
        let client = client(bed, "c0", Protocol::CORNUS);
        let error = client.run(increments(bed, &[0, 1])).await.unwrap_err();
        assert!(error.is_retryable(), "{error}");
        assert_eq!(counters(bed, &client, &[0]).await.unwrap(), [0]);
    });
}

/// Its link breaks just after its answer, while the read is still on its way to the other partition.
#[test]
fn rule_6_a_readers_locks_outlast_its_link_for_as_long_as_was_promised() {
    on(Layout::new(3, 3, ms(2)), async |bed| {
        let (reader, writer) = (client(bed, "c0", Protocol::CORNUS), client(bed, "c1", Protocol::CORNUS));
        writer.run(increments(bed, &[1, 2])).await.unwrap();
        env::sleep(ms(50)).await;
        bed.network.route("c0", "c2").set_delay(ms(200));
        let reading = counters(bed, &reader, &[1, 2]);
        let writing = async {
            env::sleep(ms(6)).await;
            bed.network.route("c0", "c1").sever();
            writer.run(increments(bed, &[1, 2])).await
        };
        assert_eq!(tokio::join!(biased; reading, writing).0.unwrap(), [1, 1]);
    });
}
