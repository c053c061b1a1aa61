//! Whose data a folder holds, and how new nodes become a cluster.
//!
//! A folder gets a random disk identity when it is made. A cluster forms once every storage node has
//! seen every other's, and each then keeps that roster. So a node that was wiped, and has forgotten
//! its votes and promises, is refused under its old name.

use std::io;
use std::sync::Arc;

use cornus_consensus::disk::Disk;
use cornus_consensus::snapshot::{self, Item, Reader};
use cornus_net::{Endpoint, Peer, env};
use cornus_proto::{Body, Empty, FailureKind, Identity, Member, Roster};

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
    let mut members: Vec<_> = identity.roster.members.iter().map(|member| member.name.as_str()).collect();
    let mut listed: Vec<_> = cluster.storage.iter().map(|storage| storage.node.name.as_str()).collect();
    members.sort_unstable();
    listed.sort_unstable();
    let Identity { node, partitions, .. } = identity;
    let wrong = if identity.cluster != cluster.name || node != endpoint.name() {
        format!("{folder} belongs to node {node} of cluster {:?}", identity.cluster)
    } else if *partitions != cluster.partitions {
        format!(
            "{folder} holds {partitions} partitions, and the cluster file has {}; the count cannot be changed in place",
            cluster.partitions
        )
    } else if !members.is_empty() && members != listed {
        format!(
            "the cluster in {folder} was formed by {}, and the cluster file lists {}",
            members.join(", "),
            listed.join(", ")
        )
    } else {
        return Ok(());
    };
    Err(io::Error::new(io::ErrorKind::InvalidInput, wrong))
}

/// Waits until the cluster has formed, and records its roster. `waiting` hears who is missing.
pub(crate) async fn form(
    endpoint: &Endpoint,
    disk: Arc<dyn Disk>,
    mut identity: Identity,
    waiting: impl Fn(&[&str]),
) -> io::Result<Roster> {
    let me = Member { disk: identity.disk, name: identity.node.clone() };
    let others = endpoint.cluster().storage.iter().filter(|storage| storage.node.name != me.name);
    let peers: Vec<_> = others.map(|storage| Peer::new(endpoint, &storage.node)).collect();
    let timers = endpoint.cluster().timers;
    identity.roster = 'formed: loop {
        let (mut members, mut missing) = (vec![me.clone()], Vec::new());
        let ask = async |peer: &Peer| {
            let link = peer.link()?;
            Ok((link.call_within(timers.attempt(), Body::AskRoster(Empty {})).await?, link.remote().disk))
        };
        let answers: Vec<Result<_, cornus_proto::Failure>> = futures::future::join_all(peers.iter().map(ask)).await;
        for (peer, answer) in peers.iter().zip(answers) {
            match answer {
                Ok((Body::Roster(roster), _)) if roster.members.contains(&me) => break 'formed roster,
                Ok((Body::Roster(roster), disk)) if roster.cluster_id == 0 => {
                    members.push(Member { disk, name: peer.name().to_owned() });
                }
                Ok((Body::Roster(_), _)) => {
                    return Err(io::Error::other(format!(
                        "{} is in a cluster that was formed without this node's disk",
                        peer.name()
                    )));
                }
                Err(refusal) if refusal.is(FailureKind::Denied) => return Err(io::Error::other(refusal)),
                _ => missing.push(peer.name()),
            }
        }
        if missing.is_empty() {
            break roster_of(members);
        }
        waiting(&missing);
        env::sleep(timers.unit() / 10).await;
    };
    env::blocking(move || write(&*disk, &identity).map(|()| identity.roster)).await
}

/// Every founder arrives at the same one.
fn roster_of(mut members: Vec<Member>) -> Roster {
    members.sort_by(|a, b| a.name.cmp(&b.name));
    let disks: Vec<_> = members.iter().flat_map(|member| member.disk.to_le_bytes()).collect();
    Roster { cluster_id: xxhash_rust::xxh3::xxh3_64(&disks).max(1), members }
}
