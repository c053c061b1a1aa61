//! openraft's types to and from ours, which alone reach disks and peers. So an upgrade of openraft
//! changes no format.

use std::collections::BTreeMap;
use std::io;

use cornus_proto::{Member, RaftEntry, RaftLogId, RaftMembership, RaftVote, Voters, raft_entry};
use openraft::EntryPayload;
use openraft::impls::leader_id_adv::LeaderId;

use super::{Entry, LogId, Payload, Vote};

pub(super) fn encode_id(id: &LogId) -> RaftLogId {
    RaftLogId { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
}

pub(super) fn decode_id(id: RaftLogId) -> LogId {
    LogId { leader_id: LeaderId { term: id.term, node_id: id.leader }, index: id.index }
}

pub(super) fn encode_vote(vote: &Vote) -> RaftVote {
    RaftVote { term: vote.leader_id.term, leader: vote.leader_id.node_id, committed: vote.committed }
}

pub(super) fn decode_vote(vote: RaftVote) -> Vote {
    Vote { leader_id: LeaderId { term: vote.term, node_id: vote.leader }, committed: vote.committed }
}

pub(super) fn encode_membership(membership: &openraft::Membership<u64, String>) -> RaftMembership {
    let configs = membership.get_joint_config().iter();
    RaftMembership {
        configs: configs.map(|voters| Voters { disks: voters.iter().copied().collect() }).collect(),
        members: membership.nodes().map(|(&disk, name)| Member { disk, name: name.clone() }).collect(),
    }
}

pub(super) fn decode_membership(membership: RaftMembership) -> io::Result<openraft::Membership<u64, String>> {
    if membership.configs.is_empty() {
        return Ok(openraft::Membership::default());
    }
    let configs = membership.configs.into_iter().map(|voters| voters.disks.into_iter().collect()).collect();
    let names: BTreeMap<_, _> = membership.members.into_iter().map(|member| (member.disk, member.name)).collect();
    openraft::Membership::new(configs, names).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

pub(super) fn encode_entry(entry: Entry) -> RaftEntry {
    let payload = match entry.payload {
        EntryPayload::Blank => None,
        EntryPayload::Normal(Payload(commands)) => Some(raft_entry::Payload::Commands(commands)),
        EntryPayload::Membership(membership) => Some(raft_entry::Payload::Membership(encode_membership(&membership))),
    };
    RaftEntry { id: encode_id(&entry.log_id), payload }
}

pub(super) fn decode_entry(entry: RaftEntry) -> io::Result<Entry> {
    let payload = match entry.payload {
        None => EntryPayload::Blank,
        Some(raft_entry::Payload::Commands(commands)) => EntryPayload::Normal(Payload(commands)),
        Some(raft_entry::Payload::Membership(membership)) => EntryPayload::Membership(decode_membership(membership)?),
    };
    Ok(Entry { log_id: decode_id(entry.id), payload })
}
