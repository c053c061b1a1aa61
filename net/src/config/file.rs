//! Reads the cluster file.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{Cluster, ComputeNode, ConfigError, Emulation, Node, StorageNode, Timers, Topology, parse_duration};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    name: String,
    protocol: Option<String>,
    backend: Option<String>,
    partitions: Option<u32>,
    max_rtt: Option<String>,
    txn_lifetime: Option<String>,
    outcome_retention: Option<String>,
    #[serde(default)]
    storage: Vec<StorageTable>,
    #[serde(default)]
    compute: Vec<ComputeTable>,
    emulate: Option<EmulateTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StorageTable {
    name: String,
    address: String,
    listen: Option<String>,
    region: Option<String>,
    data_dir: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ComputeTable {
    name: String,
    partition: u32,
    address: String,
    listen: Option<String>,
    region: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EmulateTable {
    rtt: Option<String>,
    topology: Option<String>,
    store_rtt: Option<String>,
}

impl Cluster {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let in_file = |error: &dyn std::fmt::Display| ConfigError::new(format_args!("{}: {error}", path.display()));
        let text = std::fs::read_to_string(path).map_err(|error| in_file(&error))?;
        Self::parse(&text, path.parent().unwrap_or(Path::new("."))).map_err(|error| in_file(&error))
    }

    /// Paths in `text` are relative to `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Self, ConfigError> {
        let file: File = toml::from_str(text).map_err(ConfigError::new)?;
        let node = |name, address: String, listen: Option<String>, region| Node {
            name,
            listen: listen.unwrap_or_else(|| address.clone()),
            address,
            region,
        };
        let duration = |text: Option<String>| text.as_deref().map(parse_duration).transpose();
        let defaults = Timers::default();
        let emulate = match file.emulate {
            None => None,
            Some(table) => Some(Emulation {
                topology: match table.topology {
                    Some(name) => Topology::resolve(&name, base)?,
                    None => Topology::uniform(duration(table.rtt)?.unwrap_or_default()),
                },
                store_rtt: duration(table.store_rtt)?,
            }),
        };
        let highest = file.compute.iter().map(|compute| compute.partition.saturating_add(1)).max();
        Ok(Self {
            name: file.name,
            protocol: file.protocol.as_deref().unwrap_or("cornus").parse().map_err(ConfigError::new)?,
            backend: file.backend,
            partitions: highest.or(file.partitions).unwrap_or(1),
            timers: Timers {
                max_rtt: duration(file.max_rtt)?.unwrap_or(defaults.max_rtt),
                txn_lifetime: duration(file.txn_lifetime)?.unwrap_or(defaults.txn_lifetime),
                outcome_retention: duration(file.outcome_retention)?.unwrap_or(defaults.outcome_retention),
            },
            storage: (file.storage.into_iter())
                .map(|s| StorageNode {
                    node: node(s.name, s.address, s.listen, s.region),
                    data_dir: base.join(s.data_dir),
                })
                .collect(),
            compute: (file.compute.into_iter())
                .map(|c| ComputeNode { node: node(c.name, c.address, c.listen, c.region), partition: c.partition })
                .collect(),
            emulate,
        })
    }
}
