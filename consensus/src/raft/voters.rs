//! Changes a group's voters, a step at a time, so that any leader can take up where another left off.

use std::collections::{BTreeMap, BTreeSet};

use cornus_net::env;
use cornus_proto::Member;
use openraft::ChangeMembers;
use openraft::async_runtime::WatchReceiver;

use super::{Context, Membership, Raft, StateMachine};

/// A replica this close to the leader counts as caught up.
pub(super) const NEAR_ENTRIES: u64 = 1000;

pub(super) fn of(membership: &Membership) -> Vec<Member> {
    let member = |disk| Some(Member { disk, name: membership.get_node(&disk)?.clone() });
    let mut voters: Vec<_> = membership.voter_ids().filter_map(member).collect();
    voters.sort_by(|a, b| (&a.name, a.disk).cmp(&(&b.name, b.disk)));
    voters
}

/// A newcomer first follows the log without a vote. Once all have caught up, joint consensus swaps
/// the voters.
pub(super) async fn step<M: StateMachine>(raft: &Raft<M>, context: &Context, wanted: &[Member]) -> bool {
    let metrics = raft.metrics().borrow_watched().clone();
    let membership = &metrics.membership_config;
    if *membership != metrics.committed_membership_config {
        return false;
    }
    let voters: BTreeSet<_> = membership.voter_ids().collect();
    let disks: BTreeSet<_> = wanted.iter().map(|member| member.disk).collect();
    let strays: BTreeSet<_> = membership.membership().learner_ids().filter(|disk| !disks.contains(disk)).collect();
    let strangers = wanted.iter().filter(|member| membership.get_node(&member.disk).is_none());
    let strangers: BTreeMap<_, _> = strangers.map(|member| (member.disk, member.name.clone())).collect();
    let has_caught_up = |member: &Member| {
        let matched = metrics.replication.as_ref().and_then(|replication| *replication.get(&member.disk)?);
        let near = matched.is_some_and(|matched| {
            Some(matched) >= *membership.log_id() && matched.index + NEAR_ENTRIES >= metrics.last_log_index.unwrap_or(0)
        });
        near && context.peers.link(member).is_ok()
    };
    let change = if let [_, target] = &membership.get_joint_config()[..] {
        ChangeMembers::ReplaceAllVoters(target.clone())
    } else if !strays.is_empty() {
        ChangeMembers::RemoveNodes(strays)
    } else if !strangers.is_empty() {
        ChangeMembers::AddNodes(strangers)
    } else if voters == disks {
        return true;
    } else if !wanted.iter().all(|member| voters.contains(&member.disk) || has_caught_up(member)) {
        return false;
    } else if !disks.contains(&context.id)
        && wanted.iter().any(|member| voters.contains(&member.disk) && has_caught_up(member))
    {
        // Leadership is about to move to a replica that stays, which spares the group an election.
        return false;
    } else {
        ChangeMembers::ReplaceAllVoters(disks)
    };
    let limit = context.endpoint.cluster().timers.storage_call();
    let _ = env::timeout(limit, raft.change_membership(change, false)).await;
    false
}
