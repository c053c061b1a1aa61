//! Whose data a folder holds, and how new nodes become a cluster.
//!
//! A folder gets a random disk identity when it is made. A cluster forms once every storage node has
//! seen every other's, and each then keeps that roster. So a node that was wiped, and has forgotten
//! its votes and promises, is refused under its old name.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use cornus_consensus::disk::Disk;
use cornus_consensus::snapshot::{self, Item, Reader};
use cornus_net::{Endpoint, Peer, env};
use cornus_proto::{Body, Empty, Failure, FailureKind, Identity, Member, Roster, Seat, reply};
use prost::Message;

const FILE: &str = "identity";

pub(crate) fn read(disk: &dyn Disk) -> io::Result<Option<Identity>> {
    let Some(file) = disk.open(FILE)? else { return Ok(None) };
    let mut items = Reader::new(file, disk.path(FILE))?;
    match items.next().transpose()? {
        Some(Item::Identity(identity)) => Ok(Some(identity)),
        _ => Err(items.damaged("it holds no identity")),
    }
}

pub(crate) fn write(disk: &dyn Disk, identity: &Identity) -> io::Result<()> {
    snapshot::write(disk, FILE, [Ok(Item::Identity(identity.clone()))].into_iter()).map(drop)
}

pub(crate) fn fresh(endpoint: &Endpoint) -> Identity {
    let cluster = endpoint.cluster();
    Identity {
        cluster: cluster.name.clone(),
        node: endpoint.name().to_owned(),
        disk: env::random().max(1),
        partitions: cluster.partitions,
        roster: Roster::default(),
    }
}

/// Refuses a folder that the cluster file does not describe.
pub(crate) fn check(identity: &Identity, endpoint: &Endpoint, folder: &str) -> io::Result<()> {
    let cluster = endpoint.cluster();
    let Identity { node, partitions, .. } = identity;
    let wrong = if identity.cluster != cluster.name || node != endpoint.name() {
        format!("{folder} belongs to node {node} of cluster {:?}", identity.cluster)
    } else if *partitions != cluster.partitions {
        format!(
            "{folder} holds {partitions} partitions, and the cluster file has {}; the count cannot be changed in place",
            cluster.partitions
        )
    } else if identity.roster.cluster_id != 0 && !identity.roster.has_disk(identity.disk) {
        format!("{node} has been removed from the cluster; empty {folder} before adding it again")
    } else {
        return Ok(());
    };
    Err(io::Error::new(io::ErrorKind::InvalidInput, wrong))
}

/// What a node without a roster has heard in one round of asking.
enum Heard {
    Seated(Roster),
    Refused(Failure),
    Waiting(String),
}

/// Waits until the cluster has formed, or has given this node a seat, and records its roster.
pub(crate) async fn form(
    endpoint: &Endpoint,
    disk: Arc<dyn Disk>,
    mut identity: Identity,
    waiting: impl Fn(String),
) -> io::Result<Roster> {
    let me = Member { disk: identity.disk, name: identity.node.clone() };
    let others = endpoint.cluster().storage.iter().filter(|storage| storage.node.name != me.name);
    let peers: Vec<_> = others.map(|storage| Peer::new(endpoint, &storage.node)).collect();
    let timers = endpoint.cluster().timers;
    let mut refused_since = None;
    identity.roster = loop {
        match ask_around(endpoint, &me, &peers).await {
            Heard::Seated(roster) => break roster,
            // The nodes may not yet have heard that its seat was vacated.
            Heard::Refused(refusal) if refused_since.get_or_insert_with(env::now).elapsed() > timers.attempt() => {
                return Err(io::Error::other(refusal));
            }
            Heard::Refused(_) => {}
            Heard::Waiting(reason) => {
                refused_since = None;
                waiting(reason);
            }
        }
        env::sleep(timers.unit() / 10).await;
    };
    env::blocking(move || write(&*disk, &identity).map(|()| identity.roster)).await
}

async fn ask_around(endpoint: &Endpoint, me: &Member, peers: &[Peer]) -> Heard {
    let limit = endpoint.cluster().timers.attempt();
    let ask = |peer: &Peer| {
        let asked = peer.link().map(|link| (link.remote().disk, link.call_within(limit, Body::AskRoster(Empty {}))));
        async {
            let (disk, answer) = asked?;
            Ok::<_, Failure>((disk, reply!(Roster, answer.await?)?))
        }
    };
    let answers = futures::future::join_all(peers.iter().map(ask).collect::<Vec<_>>()).await;
    let formed = answers.iter().flatten().map(|(_, roster)| roster).filter(|roster| roster.cluster_id != 0);
    let name = &me.name;
    match formed
        .max_by_key(|roster| (roster.has_disk(me.disk), roster.version))
        .map(|roster| (roster, roster.seat(name)))
    {
        Some((roster, Some(seat))) if seat.member == *me => return Heard::Seated(roster.clone()),
        Some((_, Some(seat))) if seat.member.disk == 0 => {
            return Heard::Waiting("waiting to be given its seat".to_owned());
        }
        Some((_, Some(_))) => {
            return Heard::Refused(Failure::invalid(format_args!("the cluster knows {name} by another disk")));
        }
        Some((_, None)) => return Heard::Waiting(format!("waiting for `cornus member add {name}`")),
        None => {}
    }
    if let Some(refusal) =
        answers.iter().filter_map(|answer| answer.as_ref().err()).find(|failure| failure.is(FailureKind::Denied))
    {
        return Heard::Refused(refusal.clone());
    }
    let missing: Vec<_> =
        peers.iter().zip(&answers).filter(|(_, answer)| answer.is_err()).map(|(peer, _)| peer.name()).collect();
    if !missing.is_empty() {
        return Heard::Waiting(format!("waiting for {} to form the cluster", missing.join(", ")));
    }
    let disks = peers.iter().zip(answers.iter().flatten()).map(|(peer, (disk, _))| (peer.name(), *disk));
    Heard::Seated(founding_roster(endpoint, disks.chain([(name.as_str(), me.disk)]).collect()))
}

/// Founders with the same file arrive at the same one. Its id covers the placement, so founders
/// whose files disagree do not take each other for one cluster.
fn founding_roster(endpoint: &Endpoint, disks: BTreeMap<&str, u64>) -> Roster {
    let mut roster = endpoint.cluster().founding_roster();
    let mut hashed = Vec::new();
    for Seat { member, .. } in &mut roster.seats {
        member.disk = disks.get(member.name.as_str()).copied().unwrap_or_default();
        hashed.extend(member.disk.to_le_bytes());
    }
    hashed.extend(roster.placements.iter().flat_map(|placement| placement.encode_length_delimited_to_vec()));
    Roster { cluster_id: xxhash_rust::xxh3::xxh3_64(&hashed).max(1), ..roster }
}
