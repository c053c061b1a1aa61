use std::time::Duration;

use cornus_commit::Protocol;
use cornus_net::Topology;

use super::*;

const LINK: Duration = Duration::from_millis(68);

fn counts(replicas: usize) -> Vec<f64> {
    let layout = Layout { topology: &Topology::uniform(LINK), participants: &[0, 0] };
    let model = layout.model(&layout.in_turn(replicas));
    Protocol::ALL.iter().map(|&protocol| model.round_trips(protocol)).collect()
}

#[test]
fn equal_links_give_the_table_of_the_paper() {
    for replicas in 2..=7 {
        assert_eq!(counts(replicas), [5.0, 3.0, 2.5, 2.5, 3.0, 2.0, 1.5, 3.0, 2.0, 1.0, 10.0, 2.0, 2.0, 5.0, 2.0, 1.0]);
    }
}

#[test]
fn a_lone_replica_saves_raft_its_round_trip() {
    assert_eq!(counts(1), [3.0, 2.0, 1.5, 1.5, 3.0, 2.0, 1.5, 2.0, 1.0, 1.0, 6.0, 1.0, 2.0, 3.0, 2.0, 1.0]);
}

#[test]
fn an_external_store_costs_one_round_trip_a_write() {
    let model = Model::new(2, Store::External { rtt: vec![LINK; 2] }, |_, _| LINK);
    let cost = |protocol| (model.round_trips(protocol), model.cost(protocol).syncs);
    let protocols = [Protocol::TWO_PC, Protocol::CORNUS, Protocol::COORDINATOR_LOG, Protocol::DIRECT];
    assert_eq!(protocols.map(cost), [(3.0, 2), (2.0, 1), (2.0, 1), (1.0, 1)]);
}

/// East and central US are 31 ms apart, as the mean of both ways, and each is the other's nearest.
#[test]
fn a_matrix_is_followed_link_by_link() {
    let layout = Layout { topology: &Topology::global(), participants: &[0, 1] };
    let micros = |replicas, protocol| layout.model(&layout.in_turn(replicas)).cost(protocol).network.as_micros();
    assert_eq!(micros(3, Protocol::CORNUS), 31_000 + 460 + 31_000);
    assert_eq!(micros(3, Protocol::TWO_PC), 31_000 + 2 * (460 + 31_000));
    // With five, each needs west US 2 as well: 42.5 ms from the centre and 77.5 ms from the east.
    assert_eq!(micros(5, Protocol::CORNUS_COLOCATED), 77_500);
    assert_eq!(micros(5, Protocol::TWO_PC_COLOCATED), 31_000 + 42_500 + 77_500);
}

#[test]
fn a_placement_knows_what_it_survives() {
    let survival = |replicas: &[usize]| {
        let placement = Placement { replicas: replicas.to_vec(), leaders: Vec::new(), leaders_are_nearest: true };
        (placement.regions_survived(), placement.fatal_regions())
    };
    assert_eq!(survival(&[0, 0, 1]), (0, vec![0]));
    assert_eq!(survival(&[0, 0, 1, 1]), (0, vec![0, 1]));
    assert_eq!(survival(&[0, 0, 1, 1, 2]), (1, vec![]));
    assert_eq!(survival(&[0, 1, 2, 3, 4]), (2, vec![]));
}

#[test]
fn the_first_ranked_is_the_fastest_of_all_robust_placements_and_leaders() {
    let layout = Layout { topology: &Topology::global(), participants: &[3, 5] };
    for &protocol in Protocol::ALL {
        let cost = |placement: &Placement| layout.model(placement).cost(protocol).network;
        let every = (0..6 * 6 * 6 * 9).map(|n| Placement {
            replicas: vec![n % 6, n / 6 % 6, n / 36 % 6],
            leaders: vec![n / 216 % 3, n / 648],
            leaders_are_nearest: false,
        });
        let fastest =
            every.filter(|placement| placement.regions_survived() == 1).map(|placement| cost(&placement)).min();
        assert_eq!(Some(cost(&rank(layout, 3, protocol)[0])), fastest, "{protocol}");
    }
}

#[test]
fn the_fastest_robust_placement_is_that_of_the_ranking() {
    let layout = Layout { topology: &Topology::global(), participants: &[3, 5] };
    for (&protocol, found) in Protocol::ALL.iter().zip(fastest_robust(layout, 5)) {
        let robust =
            rank(layout, 5, protocol).into_iter().filter(|p| p.leaders_are_nearest && p.regions_survived() > 0);
        assert_eq!(found, robust.min_by_key(|placement| layout.model(placement).cost(protocol).network), "{protocol}");
    }
}
