//! Reading a roster.

use crate::{Member, Roster, Seat};

impl Roster {
    pub fn seat(&self, name: &str) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.member.name == name)
    }

    pub fn has_disk(&self, disk: u64) -> bool {
        disk != 0 && self.seats.iter().any(|seat| seat.member.disk == disk)
    }

    /// The names of the nodes that should hold a partition.
    pub fn placed(&self, partition: u32) -> &[String] {
        self.placements.get(partition as usize).map_or(&[], |placement| &placement.nodes)
    }

    /// Those nodes by name, unless one of their seats is vacant.
    pub fn replicas(&self, partition: u32) -> Option<Vec<Member>> {
        let member = |name: &String| self.seat(name).map(|seat| seat.member.clone()).filter(|member| member.disk != 0);
        let mut members: Vec<_> = self.placed(partition).iter().map(member).collect::<Option<_>>()?;
        members.sort_by(|a, b| a.name.cmp(&b.name));
        Some(members).filter(|members| !members.is_empty())
    }
}
