//! Who a caller is, by its certificate.

use std::fmt;

use cornus_proto::{Failure, FailureKind};

/// Read it from [`Link::role`](crate::Link::role).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Any caller of a cluster without TLS, and a node that calls itself. It may do everything.
    Unchecked,
    Storage {
        name: String,
    },
    Compute {
        name: String,
        partition: u32,
    },
    Client {
        name: String,
    },
    Admin {
        name: String,
    },
}

impl Role {
    /// Denies `action`, such as "speak Raft", unless it is `allowed` or roles are not checked.
    pub fn require(&self, allowed: bool, action: impl fmt::Display) -> Result<(), Failure> {
        if allowed || *self == Self::Unchecked {
            return Ok(());
        }
        Err(Failure::new(FailureKind::Denied, format_args!("{self} may not {action}")))
    }

    pub fn require_admin(&self, action: &str) -> Result<(), Failure> {
        self.require(self.is_admin(), format_args!("{action}: that takes an administrator's certificate"))
    }

    pub fn require_storage(&self, action: &str) -> Result<(), Failure> {
        self.require(self.is_storage(), format_args!("{action}: only storage nodes do"))
    }

    pub fn is_admin(&self) -> bool {
        matches!(self, Self::Admin { .. })
    }

    pub fn is_storage(&self) -> bool {
        matches!(self, Self::Storage { .. })
    }

    /// A compute node's partition.
    pub fn partition(&self) -> Option<u32> {
        if let Self::Compute { partition, .. } = self { Some(*partition) } else { None }
    }

    /// Refuses a greeting under another name than the certificate's. Clients greet with none.
    pub(crate) fn check_greeting(&self, node: &str) -> Result<(), Failure> {
        let own = match self {
            Self::Storage { name } | Self::Compute { name, .. } => name.as_str(),
            _ => "",
        };
        self.require(node == own, format_args!("connect as {}", if node.is_empty() { "a client" } else { node }))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unchecked => f.write_str("the caller"),
            Self::Storage { name } => write!(f, "the storage node {name}"),
            Self::Compute { name, partition } => write!(f, "the compute node {name} of partition {partition}"),
            Self::Client { name } => write!(f, "the client {name}"),
            Self::Admin { name } => write!(f, "the administrator {name}"),
        }
    }
}
