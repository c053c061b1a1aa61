//! The names in a certificate.

use std::fmt;

use rustls::pki_types::CertificateDer;

use super::Role;
use crate::Cluster;

const SCHEME: &str = "cornus://";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    Storage,
    Compute,
    Client,
    Admin,
}

impl Kind {
    const ALL: [Self; 4] = [Self::Storage, Self::Compute, Self::Client, Self::Admin];

    pub fn name(self) -> &'static str {
        match self {
            Self::Storage => "storage",
            Self::Compute => "compute",
            Self::Client => "client",
            Self::Admin => "admin",
        }
    }

    pub fn is_node(self) -> bool {
        matches!(self, Self::Storage | Self::Compute)
    }
}

/// Whom a certificate is for. It is written, and displayed, as the URI `cornus://CLUSTER/KIND/NAME`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Holder {
    pub cluster: String,
    pub kind: Kind,
    pub name: String,
}

impl Holder {
    /// The error continues "the certificate".
    pub(super) fn of(certificate: &CertificateDer) -> Result<Self, String> {
        let parsed = webpki::EndEntityCert::try_from(certificate).map_err(|error| format!("is damaged: {error}"))?;
        let uris: Vec<_> = parsed.valid_uri_names().filter_map(|uri| uri.strip_prefix(SCHEME)).collect();
        let holder = if let [uri] = uris[..] { Self::parse(uri) } else { None };
        holder.ok_or_else(|| format!("names no role: it needs one URI of the form {SCHEME}CLUSTER/ROLE/NAME"))
    }

    fn parse(uri: &str) -> Option<Self> {
        let [cluster, kind, name] = uri.split('/').collect::<Vec<_>>()[..] else { return None };
        let kind = Kind::ALL.into_iter().find(|known| known.name() == kind)?;
        (!name.is_empty()).then(|| Self { cluster: cluster.to_owned(), kind, name: name.to_owned() })
    }

    /// A storage node need not be in the file: one that joins is known by the roster alone.
    pub(super) fn role(self, cluster: &Cluster) -> Result<Role, String> {
        if self.cluster != cluster.name {
            return Err(format!("is for the cluster {:?}, not {:?}", self.cluster, cluster.name));
        }
        let name = self.name;
        Ok(match self.kind {
            Kind::Storage => Role::Storage { name },
            Kind::Client => Role::Client { name },
            Kind::Admin => Role::Admin { name },
            Kind::Compute => match cluster.compute_node(&name) {
                Ok(compute) => Role::Compute { name, partition: compute.partition },
                Err(_) => return Err(format!("is for the compute node {name}, which is not in the cluster file")),
            },
        })
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME}{}/{}/{}", self.cluster, self.kind.name(), self.name)
    }
}

/// The DNS name that a caller expects in a node's certificate. It is never looked up: it ties the
/// certificate to the node, whatever its address, and tells nodes on one host apart.
pub fn server_name(cluster: &str, node: &str) -> String {
    format!("{node}.{cluster}.cornus")
}
