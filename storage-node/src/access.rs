//! What each role may ask of a storage node. What is not listed is for administrators and storage
//! nodes. `docs/security.md` has the same rules as a table.

use bytes::Bytes;
use cornus_net::config::Tls;
use cornus_net::{Cluster, Endpoint, Link, Role};
use cornus_proto::log_call::Call;
use cornus_proto::{
    Accept, AcceptorCall, Body, Decided, Failure, FailureKind, KeysCall, LogCall, Record, Roster, State, TxnId,
    acceptor_call, keys_call,
};

/// `holds_vote` says whether this node's acceptor has a yes or a commit in a partition's slot.
pub(crate) fn check(
    endpoint: &Endpoint,
    caller: &Link,
    body: &Body,
    holds_vote: impl Fn(u32, TxnId) -> bool,
) -> Result<(), Failure> {
    use acceptor_call::Call::{Export, Import};

    let (cluster, role) = (endpoint.cluster(), caller.role());
    let is_member = || is_seated(&endpoint.roster(), caller);
    match body {
        Body::Raft(_) if !is_member() => {
            role.require_storage("speak Raft")?;
            Err(Failure::new(FailureKind::Denied, "only the members of a group may speak Raft"))
        }
        _ if *role == Role::Unchecked => Ok(()),
        Body::AskStatus(_) | Body::AskRoster(_) => Ok(()),
        Body::Raft(_) => role.require_storage("speak Raft"),
        Body::Roster(_) => role.require_storage("offer a roster"),
        Body::Shortage(_) => role.require(role.is_storage() && is_member(), "report a full disk: only members do"),
        Body::Log(LogCall { call: Some(call) }) | Body::Relay(LogCall { call: Some(call) }) => {
            check_log(cluster, role, call)
        }
        Body::Keys(KeysCall { call: Some(call), .. }) => match call {
            keys_call::Call::Write(write) => check_names(role, write.keys()),
            keys_call::Call::List(list) => check_names(role, [&list.prefix]),
            keys_call::Call::Changes(read) => check_names(role, [&read.prefix]),
        },
        Body::Acceptor(AcceptorCall { call: Some(Export(_) | Import(_)), .. }) if role.is_storage() => {
            role.require(is_member(), "change the acceptors: it is not a member")
        }
        _ if is_trusted(role) => Ok(()),
        Body::Acceptor(AcceptorCall { partition, call: Some(call), .. }) => {
            check_acceptor(cluster, role, *partition, call, |txn| holds_vote(*partition, txn))
        }
        _ => role.require_admin("make this request"),
    }
}

/// A certificate vouches for a caller's name and not for its disk, so both must be the seat's.
pub(crate) fn is_seated(roster: &Roster, caller: &Link) -> bool {
    let hello = caller.remote();
    hello.disk != 0 && roster.seat(&hello.node).is_some_and(|seat| seat.member.disk == hello.disk)
}

/// An acceptor takes a vote's epoch for a fence that it missed. Only the partition's own nodes may
/// fence, so another's vote waits until one of them has named that epoch here.
pub(crate) fn check_epoch(role: &Role, request: &AcceptorCall, known_epoch: u64) -> Result<(), Failure> {
    let partition = request.partition;
    if let Some(acceptor_call::Call::Accept(accept)) = &request.call
        && accept.ballot.round == 0
        && accept.epoch > known_epoch
        && role.partition().is_some_and(|own| own != partition)
    {
        let epoch = accept.epoch;
        return Err(Failure::unavailable(format_args!("partition {partition} has not begun epoch {epoch} here")));
    }
    Ok(())
}

/// A storage node holds all the data anyway, and passes on the calls of those it has checked.
fn is_trusted(role: &Role) -> bool {
    role.is_storage() || role.is_admin() || *role == Role::Unchecked
}

pub(crate) fn check_log(cluster: &Cluster, role: &Role, call: &Call) -> Result<(), Failure> {
    let owns = |partition, action| require_owner(role, partition, action);
    match call {
        // A group's leader writes its own steps without a call.
        Call::ConfigureGroup(_) => role.require_admin("change the membership"),
        _ if is_trusted(role) => Ok(()),
        Call::LogOnce(write) if write.record.state() == State::Abort => require_compute(role, "settle slots"),
        Call::LogOnce(write) if is_direct_vote(cluster, role, &write.record, false) => Ok(()),
        Call::LogOnce(write) => owns(write.partition, "write a yes or a commit"),
        Call::ReadSlot(_) => require_compute(role, "read slots"),
        Call::LogDecisions(call) => owns(call.partition, "log decisions"),
        Call::ScanSlots(call) => owns(call.partition, "scan slots"),
        Call::ReadOwner(call) => owns(call.partition, "read the owner"),
        Call::Fence(call) => owns(call.partition, "fence"),
        Call::Renew(call) => owns(call.partition, "renew the lease"),
        Call::Trim(call) => owns(call.partition, "trim"),
        Call::WriteBlob(call) => owns(call.partition, "write checkpoints"),
        Call::ReadBlob(call) => owns(call.partition, "read checkpoints"),
        Call::ListBlobs(call) => owns(call.partition, "list checkpoints"),
        Call::ReadGroup(_) => require_compute(role, "read a group's members"),
        Call::CompareAndSwap(call) => require_own_name(role, &call.key),
        Call::GetKey(call) => require_own_name(role, &call.key),
        Call::ScanKeys(call) => require_own_name(role, &call.prefix),
    }
}

/// For named keys, or their prefixes.
pub(crate) fn check_names<'a>(role: &Role, names: impl IntoIterator<Item = &'a Bytes>) -> Result<(), Failure> {
    if is_trusted(role) { Ok(()) } else { names.into_iter().try_for_each(|name| require_own_name(role, name)) }
}

fn check_acceptor(
    cluster: &Cluster,
    role: &Role,
    partition: u32,
    call: &acceptor_call::Call,
    holds_vote: impl Fn(TxnId) -> bool,
) -> Result<(), Failure> {
    use acceptor_call::Call;

    require_compute(role, "call an acceptor")?;
    if role.partition() == Some(partition) && !matches!(call, Call::Export(_) | Call::Import(_)) {
        return Ok(());
    }
    // `outcome` closes empty slots of the quorum log whatever the protocols in use. Paxos on a
    // slot with a vote shows its data and may replace it, which the cluster file must allow.
    let paxos = cluster.tls.as_ref().is_some_and(Tls::allows_quorum_log);
    let may_settle = |txn| paxos || !holds_vote(txn);
    let (allowed, action) = match call {
        Call::Prepare(prepare) => (may_settle(prepare.txn), "read a vote on the quorum log"),
        Call::Accept(Accept { record, .. }) if record.is_intent() => {
            let is_allowed = cluster.tls.as_ref().is_some_and(|tls| tls.allows_intent(record.protocol));
            (is_allowed && role.partition() == Some(record.coordinator), "leave an intent")
        }
        Call::Accept(Accept { ballot, record, .. }) if ballot.round == 0 => {
            (is_direct_vote(cluster, role, record, true), "write a first ballot")
        }
        Call::Accept(accept) if accept.record.state() == State::Abort => (may_settle(accept.txn), "replace a vote"),
        Call::Accept(_) => (paxos, "write a yes or a commit"),
        Call::Decide(decide) => {
            // A proposer spreads a decision that it found. It could propose that record anyway.
            let closes_empty_slot = |decided: &Decided| !decided.commit && !holds_vote(decided.txn);
            (paxos || decide.decisions.iter().all(closes_empty_slot), "log decisions")
        }
        Call::Survey(_) => (false, "scan slots"),
        Call::ReadOwner(_) => (false, "read the owner"),
        Call::Fence(_) => (false, "fence"),
        Call::Renew(_) => (false, "renew the lease"),
        Call::Trim(_) => (false, "trim"),
        Call::Export(_) | Call::Import(_) => (false, "change the acceptors"),
    };
    role.require(allowed, format_args!("{action} in partition {partition}"))
}

/// A yes that its transaction's coordinator writes, under a protocol that may do so.
fn is_direct_vote(cluster: &Cluster, role: &Role, record: &Record, on_quorum_log: bool) -> bool {
    record.state() == State::Yes
        && role.partition() == Some(record.coordinator)
        && cluster.tls.as_ref().is_some_and(|tls| tls.allows_direct_vote(record.protocol, on_quorum_log))
}

fn require_compute(role: &Role, action: &str) -> Result<(), Failure> {
    role.require(role.partition().is_some(), action)
}

fn require_owner(role: &Role, partition: u32, action: &str) -> Result<(), Failure> {
    role.require(role.partition() == Some(partition), format_args!("{action} in partition {partition}"))
}

fn require_own_name(role: &Role, key: &[u8]) -> Result<(), Failure> {
    let Role::Client { name } = role else { return role.require(false, "use named keys") };
    let is_own = key.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(b"/"));
    role.require(is_own, format_args!("use named keys that do not begin with \"{name}/\""))
}
