//! Which storage nodes hold which partitions.

use cornus_proto::{Member, Placement, Roster, Seat, limits};

use super::{Cluster, Node};

impl Node {
    /// A seat that waits for this node.
    pub fn seat(&self) -> Seat {
        let member = Member { disk: 0, name: self.name.clone() };
        Seat { member, address: self.address.clone(), region: self.region.clone(), leaving: false }
    }

    pub fn of_seat(seat: &Seat) -> Self {
        let Seat { member, address, region, .. } = seat.clone();
        Self { name: member.name, listen: address.clone(), address, region, metrics: None }
    }
}

impl Cluster {
    /// The roster that a cluster formed from this file starts with, but for the disks.
    pub fn founding_roster(&self) -> Roster {
        let mut roster =
            Roster { seats: self.storage.iter().map(|storage| storage.node.seat()).collect(), ..Roster::default() };
        roster.seats.sort_by(|a, b| a.member.name.cmp(&b.member.name));
        self.place(&mut roster);
        roster
    }

    /// Gives each partition its count of replicas among the seats that stay, and moves as few as it
    /// can. A partition's replicas go to different regions first, its compute node's among them, and
    /// then to the nodes that hold least.
    pub fn place(&self, roster: &mut Roster) {
        let seats: Vec<_> = roster.seats.iter().filter(|seat| !seat.leaving).collect();
        let replicas = self.replicas.unwrap_or(limits::REPLICAS).min(seats.len());
        let fair_share = (self.partitions as usize * replicas).div_ceil(seats.len().max(1));
        let mut load = vec![0; seats.len()];
        roster.placements.resize_with(self.partitions as usize, Placement::default);
        for (partition, placement) in (0..).zip(&mut roster.placements) {
            let home = self.candidates(partition).next().and_then(|node| node.region.as_ref());
            let mut chosen: Vec<usize> = Vec::new();
            let rank = |chosen: &[usize], load: &[usize], index: usize| {
                let region = seats[index].region.as_ref();
                let neighbours = chosen.iter().filter(|&&other| seats[other].region.as_ref() == region).count();
                let stays = placement.nodes.contains(&seats[index].member.name) && load[index] < fair_share;
                (neighbours, region != home || neighbours > 0, !stays, load[index])
            };
            for _ in 0..replicas {
                let free = (0..seats.len()).filter(|index| !chosen.contains(index));
                let Some(best) = free.min_by_key(|&index| rank(&chosen, &load, index)) else { break };
                load[best] += 1;
                chosen.push(best);
            }
            chosen.sort_unstable();
            placement.nodes = chosen.into_iter().map(|index| seats[index].member.name.clone()).collect();
            placement.leader = placement.leader.take().filter(|leader| placement.nodes.contains(leader));
        }
    }

    /// The nodes that should hold a partition, those that should lead it first.
    pub fn leaders(&self, roster: &Roster, partition: u32) -> Vec<String> {
        let nearest = self.leader_preference(partition);
        let chosen = roster.placements.get(partition as usize).and_then(|placement| placement.leader.as_ref());
        let mut nodes = roster.placed(partition).to_vec();
        nodes.sort_by_key(|name| {
            (Some(name) != chosen, nearest.iter().position(|node| node.name == *name).unwrap_or(usize::MAX))
        });
        nodes
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::path::Path;

    use super::*;

    fn cluster(nodes: usize, regions: usize) -> Cluster {
        let storage = (0..nodes).map(|n| {
            format!(
                "[[storage]]\nname='s{n}'\naddress='127.0.0.1:{}'\ndata_dir='{n}'\nregion='r{}'\n",
                7000 + n,
                n % regions
            )
        });
        Cluster::parse(&format!("name='t'\npartitions=12\nreplicas=3\n{}", storage.collect::<String>()), Path::new(""))
            .unwrap()
    }

    fn load(roster: &Roster, name: &str) -> usize {
        roster.placements.iter().filter(|placement| placement.nodes.iter().any(|node| node == name)).count()
    }

    #[test]
    fn groups_spread_over_regions_and_nodes() {
        let roster = cluster(6, 3).founding_roster();
        for placement in &roster.placements {
            let regions: BTreeSet<_> = placement.nodes.iter().map(|name| &roster.seat(name).unwrap().region).collect();
            assert_eq!(regions.len(), 3, "{placement:?}");
        }
        assert!(roster.seats.iter().all(|seat| load(&roster, &seat.member.name) == 6));
    }

    #[test]
    fn placing_again_moves_nothing_and_a_newcomer_gets_its_share() {
        let (before, larger) = (cluster(3, 1).founding_roster(), cluster(4, 1));
        let mut after = before.clone();
        cluster(3, 1).place(&mut after);
        assert_eq!(after, before);

        after.seats.push(larger.storage[3].node.seat());
        larger.place(&mut after);
        let loads: Vec<_> = after.seats.iter().map(|seat| load(&after, &seat.member.name)).collect();
        assert_eq!(loads.iter().sum::<usize>(), 36);
        assert!(loads[3] >= 3 && loads.iter().all(|&load| load <= 11), "{loads:?}");
    }
}
