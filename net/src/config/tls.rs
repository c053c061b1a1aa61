//! The `[tls]` table: where the certificates are, and which protocols may reach across partitions.

use std::path::{Path, PathBuf};

use cornus_commit::{LogKind, Protocol};
use serde::Deserialize;

use super::ConfigError;
use super::source::{Source, Text};

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tls {
    /// The folder of the authority's and the nodes' certificates.
    pub dir: PathBuf,
    /// The certificate that this process shows as a client. It is not in the file: see
    /// [`Cluster::with_certificate`](super::Cluster::with_certificate).
    pub certificate: Option<PathBuf>,
    /// Where the cluster was read from, which a node watches for compute nodes that are removed.
    pub(crate) cluster_file: Option<PathBuf>,
    allow: Vec<Protocol>,
}

impl Tls {
    pub fn authority_path(&self) -> PathBuf {
        self.dir.join("ca.crt")
    }

    pub fn node_path(&self, node: &str) -> PathBuf {
        self.dir.join(format!("node.{node}.crt"))
    }

    /// Whether a compute node may run Paxos on another partition's votes.
    pub fn allows_quorum_log(&self) -> bool {
        self.allow.iter().any(|protocol| protocol.log() == LogKind::Quorum)
    }

    /// Whether a coordinator may write another partition's yes under the protocol with this code.
    pub fn allows_direct_vote(&self, code: u32, on_quorum_log: bool) -> bool {
        let log = if on_quorum_log { LogKind::Quorum } else { LogKind::Shared };
        self.allow.iter().any(|protocol| protocol.code() == code && protocol.writes_others_votes_on(log))
    }

    /// Whether a coordinator may hand another partition's acceptors an intent under the protocol with this code.
    #[doc(hidden)]
    pub fn allows_intent(&self, code: u32) -> bool {
        self.allow.iter().any(|protocol| protocol.code() == code && protocol.is_witnessed())
    }

    pub(super) fn allows(&self, protocol: Protocol) -> bool {
        protocol.extra_rights().is_none() || self.allow.contains(&protocol)
    }

    pub(super) fn check(&self, protocol: Protocol) -> Result<(), ConfigError> {
        let Some(access) = protocol.extra_rights().filter(|_| !self.allows(protocol)) else { return Ok(()) };
        Err(ConfigError::new(format_args!(
            "{protocol} lets a compute node {access}; to permit that, add \"{protocol}\" to `allow` under [tls]"
        )))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [tls] table")]
pub(super) struct TlsTable {
    dir: Option<Text>,
    #[serde(default)]
    allow: Vec<Text>,
}

impl TlsTable {
    pub(super) fn read(&self, source: Source, base: &Path) -> Result<Tls, ConfigError> {
        let mut allow = Vec::new();
        for name in &self.allow {
            if name.get_ref().trim().eq_ignore_ascii_case("all") {
                allow.extend(Protocol::ALL);
            } else {
                allow.push(name.get_ref().parse().map_err(|cause| source.error(name, cause))?);
            }
        }
        let dir = base.join(self.dir.as_ref().map_or("certs", |dir| dir.get_ref()));
        Ok(Tls { dir, certificate: None, cluster_file: None, allow })
    }
}
