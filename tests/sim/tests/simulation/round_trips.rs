//! Each protocol's commit latency, in message delays. With equal links and disks that take no
//! time, it is exact.

use cornus_client::{Op, Protocol};
use cornus_net::env;
use cornus_sim::Layout;

use crate::support::{client, increments, ms, on};

const ONE_WAY_MS: u64 = 34;

/// Message delays until the votes are in and from then to the answer: with three or more replicas,
/// and with one, where a Raft leader waits for no follower.
const DELAYS: [(Protocol, [u64; 2], [u64; 2]); 14] = [
    (Protocol::TWO_PC, [6, 4], [4, 2]),
    (Protocol::CORNUS, [6, 0], [4, 0]),
    (Protocol::CORNUS_FORWARD, [5, 0], [3, 0]),
    (Protocol::CORNUS_BROADCAST, [5, 0], [3, 0]),
    (Protocol::TWO_PC_COLOCATED, [4, 2], [4, 2]),
    (Protocol::CORNUS_COLOCATED, [4, 0], [4, 0]),
    (Protocol::PAXOS_COMMIT, [3, 0], [3, 0]),
    (Protocol::COORDINATOR_LOG, [2, 4], [2, 2]),
    (Protocol::DIRECT, [4, 0], [2, 0]),
    (Protocol::DIRECT_COLOCATED, [2, 0], [2, 0]),
    (Protocol::THREE_PC, [6, 14], [4, 8]),
    (Protocol::IMPLICIT_YES, [0, 4], [0, 2]),
    (Protocol::PARALLEL_COMMIT, [4, 0], [4, 0]),
    (Protocol::EASY_COMMIT, [6, 4], [4, 2]),
];

/// For those that take only whole transactions: the message delays of a write, and of a read.
const WHOLE: [(Protocol, u64, u64); 2] = [(Protocol::ORDERED, 4, 4), (Protocol::MDCC_FAST, 2, 2)];

#[test]
fn a_whole_transaction_takes_two_round_trips_in_line_and_one_on_the_fast_path() {
    for replicas in [1, 3, 5, 7] {
        on(Layout::new(replicas, 3, ms(2 * ONE_WAY_MS)), async |bed| {
            for (protocol, write_delays, read_delays) in WHOLE {
                let client = client(bed, "c0", protocol);
                // A partition's first time in line also stores a ceiling.
                client.run(increments(bed, &[0, 1, 2])).await.unwrap();
                for partitions in [&[0, 1][..], &[1, 2], &[0, 1, 2]] {
                    env::sleep(ms(600)).await;
                    let whole = client.run(increments(bed, partitions)).await.unwrap();
                    let case = format!("{protocol}, {replicas} replicas, partitions {partitions:?}");
                    let took = whole.execute + whole.prepare + whole.commit;
                    assert_eq!(
                        (whole.protocol, took.as_millis() as u64),
                        (protocol, write_delays * ONE_WAY_MS),
                        "{case}"
                    );

                    env::sleep(ms(600)).await;
                    let read =
                        client.run(partitions.iter().map(|&partition| Op::get(bed.key_on(partition)))).await.unwrap();
                    assert!(read.execute + read.prepare + read.commit < ms(read_delays * ONE_WAY_MS + 1), "{case}");
                }
            }
        });
    }
}

#[test]
fn every_protocol_takes_exactly_its_message_delays() {
    let named = DELAYS.iter().map(|(protocol, ..)| protocol).chain(WHOLE.iter().map(|(protocol, ..)| protocol));
    assert!(named.eq(Protocol::ALL));
    for replicas in [1, 3, 5, 7] {
        on(Layout::new(replicas, 3, ms(2 * ONE_WAY_MS)), async |bed| {
            for (protocol, replicated, alone) in DELAYS {
                let client = client(bed, "c0", protocol);
                // A participant's first vote under the coordinator log also stores a ticket.
                client.run(increments(bed, &[0, 1, 2])).await.unwrap();
                for partitions in [&[0, 1][..], &[1, 2], &[0, 1, 2]] {
                    env::sleep(bed.world.up_to(ms(200))).await;
                    let committed = client.separate_execution(true).run(increments(bed, partitions)).await.unwrap();
                    let expected = if replicas == 1 { alone } else { replicated }.map(|delays| ms(delays * ONE_WAY_MS));
                    let case = format!("{protocol}, {replicas} replicas, partitions {partitions:?}");
                    assert_eq!([committed.prepare, committed.commit], expected, "{case}");

                    // A protocol that asks for no votes must have its locks first.
                    let execute = ms(if protocol.asks_for_votes() { 0 } else { 2 * ONE_WAY_MS });
                    env::sleep(ms(600)).await;
                    let whole = client.run(increments(bed, partitions)).await.unwrap();
                    assert_eq!((whole.execute, [whole.prepare, whole.commit]), (execute, expected), "{case}");

                    env::sleep(ms(600)).await;
                    let read =
                        client.run(partitions.iter().map(|&partition| Op::get(bed.key_on(partition)))).await.unwrap();
                    assert_eq!(read.execute + read.prepare + read.commit, ms(2 * ONE_WAY_MS), "{case}");
                }
            }
        });
    }
}

#[test]
fn one_partition_costs_one_log_write_and_a_read_costs_none() {
    on(Layout::new(3, 2, ms(10)), async |bed| {
        let log_writes = async || bed.owners().await.unwrap().iter().map(|owner| owner.log_writes).sum::<u64>();
        for &protocol in Protocol::ALL {
            let (client, before) = (client(bed, "c0", protocol), log_writes().await);
            client.run([0, 1].map(|partition| Op::get(bed.key_on(partition)))).await.unwrap();
            assert_eq!(log_writes().await, before, "{protocol}");
            client.run(increments(bed, &[1])).await.unwrap();
            assert_eq!(log_writes().await, before + 1, "{protocol}");
        }
    });
}
