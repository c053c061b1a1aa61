//! The storage node: for each partition a Raft group and a Paxos acceptor, over one write-ahead log.
//!
//! It promises that what it acknowledges is on a majority's disks, and that it stops rather than go
//! on from a disk it cannot trust. It dials only the storage nodes in its cluster file. It does not
//! know what a slot's data means, or which commit protocol wrote it.

mod acceptors;
mod access;
mod api;
mod compaction;
mod forwarding;
mod identity;
mod keys;
mod membership;
mod metrics;
mod node;
#[doc(hidden)]
pub mod remains;
mod room;
mod service;
mod state;

use std::io;
use std::sync::Arc;

use cornus_consensus::disk::OsDisk;
use cornus_net::config::Engine;
use cornus_net::stream::grpc;
use cornus_net::{Cluster, Endpoint, observe};
pub use node::{StorageNode, Tuning};
#[doc(hidden)]
pub use state::{Lasting, Rows, Shelf, View};
pub use state::{MemoryShelves, Shelves};

/// Runs one node until it fails, or until `shutdown` resolves and it has handed its groups over.
pub async fn run(cluster: Arc<Cluster>, name: &str, shutdown: impl Future<Output = ()>) -> io::Result<()> {
    let me = cluster.storage_node(name).map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))?.clone();
    let endpoint = Endpoint::node(cluster, name)?;
    let disk = Arc::new(OsDisk::open(&me.data_dir)?);
    let listener = grpc::bind(&me.node).await?;
    let shelves: Arc<dyn Shelves> = if me.engine == Engine::Sled {
        Arc::new(state::SledShelves::open(&me.data_dir)?)
    } else {
        state::SledShelves::clear(&me.data_dir)?;
        Arc::new(state::LsmShelves::new(&me.data_dir))
    };
    let mut node = StorageNode::open(endpoint.clone(), disk, shelves, Tuning::default()).await?;
    let service = node.service();
    tokio::select! {
        biased;
        served = observe::serve(listener, node.server(), api::routes(&service), service.clone()) => served,
        never = service.watch_leaders() => never,
        ended = node.run(shutdown) => ended,
    }
}
