//! The Log API on stores that people already run, chosen by the URL in the cluster file.

use cornus_net::{Cluster, Endpoint};
use cornus_proto::Failure;

use crate::{Logs, Result};

/// Connects to the cluster's store. A wrong URL or missing credentials is `Invalid`, and a store
/// that does not answer is `Unavailable`.
pub async fn open(endpoint: &Endpoint) -> Result<Logs> {
    Err(unknown_store(endpoint.cluster()))
}

/// Deletes all that the cluster has put in its store, and nothing else.
pub async fn remove_cluster(cluster: &Cluster) -> Result<()> {
    Err(unknown_store(cluster))
}

/// The store's settings that can lose a commit, each with its cure.
pub async fn warnings(_cluster: &Cluster) -> Vec<String> {
    Vec::new()
}

/// The URL without its secrets, fit for logs and reports.
pub fn redact(url: &str) -> String {
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default())
}

fn unknown_store(cluster: &Cluster) -> Failure {
    Failure::invalid(format_args!("no store serves {}", redact(cluster.backend.as_deref().unwrap_or_default())))
}
