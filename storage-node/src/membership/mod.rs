//! Brings the cluster in line with its roster.
//!
//! Group 0 holds the roster, and nodes pass it among themselves. Each group's leader then moves
//! first its voters and then its acceptors to the nodes that the roster names. Every step is in a
//! Raft log, so a new leader takes up where the last one stopped.

mod acceptors;
mod roster;

use std::io;
use std::sync::Arc;

use cornus_consensus::disk::Disk;
use cornus_consensus::raft::{Group, Peers};
use cornus_net::env;
use cornus_proto::log_call::Call;
use cornus_proto::{Body, ConfigureGroup, GroupConfig, Identity, LogCall};
use futures::future::join_all;

use crate::service::Service;
use crate::state::LogState;

/// A leader checks that its acceptors have all joined once in this many rounds.
const ROUNDS_PER_CHECK: u64 = 8;

/// Returns only with an error, which is also how a node learns that it has been removed.
pub(crate) async fn run(service: &Service, peers: &Peers, disk: Arc<dyn Disk>, identity: Identity) -> io::Result<()> {
    let leading =
        (0..).zip(service.groups()).map(|(partition, group)| Leader { service, peers, partition, group }.run());
    tokio::select! {
        biased;
        ended = roster::follow(service, peers, disk, identity) => ended,
        () = roster::tend(service, peers) => Ok(()),
        _ = join_all(leading) => Ok(()),
    }
}

struct Leader<'a> {
    service: &'a Service,
    peers: &'a Peers,
    partition: u32,
    group: &'a Group<LogState>,
}

impl Leader<'_> {
    async fn run(self) {
        let timers = self.service.endpoint.cluster().timers;
        let mut busy = true;
        for round in 0.. {
            env::sleep(if busy { timers.unit() / 10 } else { timers.ping() }).await;
            let holds_it = || {
                self.service
                    .endpoint
                    .roster()
                    .placed(self.partition)
                    .iter()
                    .any(|name| name == self.service.endpoint.name())
            };
            busy = match self.group.is_serving() {
                true => self.step(round % ROUNDS_PER_CHECK == 0).await,
                false => self.config().revision == 0 && holds_it(),
            };
        }
    }

    /// True if there may be more to do.
    async fn step(&self, check: bool) -> bool {
        let (config, roster) = (self.config(), self.service.endpoint.roster());
        let next = if config.revision == 0 {
            let roster = (self.partition == 0).then(|| (*roster).clone());
            GroupConfig { acceptors: self.group.voters(), roster, ..config }
        } else if !config.next_acceptors.is_empty() {
            if !acceptors::hand_over(self, &config).await {
                return true;
            }
            GroupConfig { set: config.set + 1, acceptors: config.next_acceptors, next_acceptors: Vec::new(), ..config }
        } else if let Some(wanted) = roster.replicas(self.partition).filter(|_| roster.version >= config.roster_version)
        {
            if !self.group.move_voters_to(&wanted).await {
                return true;
            }
            let is_news = roster.version > config.roster_version;
            if config.acceptors != wanted || ((check || is_news) && acceptors::one_is_left_out(self, &config).await) {
                GroupConfig { next_acceptors: wanted, ..config }
            } else if is_news {
                GroupConfig { roster_version: roster.version, ..config }
            } else {
                return false;
            }
        } else {
            return false;
        };
        configure(self.group, self.partition, next).await;
        true
    }

    fn config(&self) -> GroupConfig {
        self.group.with_state(|state| state.config().clone())
    }
}

/// Replaces the configuration that `config` was read as, unless another write came first.
async fn configure(group: &Group<LogState>, partition: u32, mut config: GroupConfig) {
    config.revision += 1;
    let (done, written) = tokio::sync::oneshot::channel::<Body>();
    group.write(LogCall { call: Some(Call::ConfigureGroup(ConfigureGroup { partition, config })) }, |reply| {
        drop(done.send(reply))
    });
    let _ = written.await;
}
