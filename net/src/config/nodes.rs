//! The `[[storage]]` and `[[compute]]` tables, checked alone and against each other.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::path::{Component, Path, PathBuf};

use cornus_proto::limits;
use serde::Deserialize;
use toml::Spanned;

use super::file::File;
use super::source::{Source, Text, nearest};
use super::topology::region_key;
use super::{ComputeNode, ConfigError, Engine, Node, StorageNode, Topology};

const LONGEST_NAME: usize = 63;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[storage]] table")]
pub(super) struct StorageTable {
    name: Text,
    address: Text,
    listen: Option<Text>,
    region: Option<Text>,
    metrics: Option<Text>,
    data_dir: Text,
    engine: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[compute]] table")]
pub(super) struct ComputeTable {
    name: Text,
    partition: Spanned<u32>,
    address: Text,
    listen: Option<Text>,
    region: Option<Text>,
    metrics: Option<Text>,
}

pub(super) fn read(
    source: Source,
    file: &File,
    base: &Path,
    topology: Option<&Topology>,
) -> Result<(Vec<StorageNode>, Vec<ComputeNode>), ConfigError> {
    check_counts(source, file)?;
    let regions = topology.map_or(&[][..], Topology::regions).iter().map(|name| (region_key(name), name.clone()));
    let matrix = topology.filter(|topology| !topology.regions().is_empty());
    let mut reader = Reader { source, matrix, regions: regions.collect(), taken: BTreeMap::new() };
    let mut storage = Vec::new();
    for table in &file.storage {
        let node = reader.node(
            &table.name,
            &table.address,
            table.listen.as_ref(),
            table.region.as_ref(),
            table.metrics.as_ref(),
        )?;
        source.require(!table.data_dir.get_ref().trim().is_empty(), &table.data_dir, "`data_dir` is empty")?;
        let data_dir = base.join(table.data_dir.get_ref());
        // Nodes on different machines may well use the same path.
        let place = format!("{} {}", machine(&node.address), plain(&data_dir).display());
        reader.claim("data_dir", place, &table.data_dir)?;
        let engine = table.engine.as_ref().map(|name| match name.get_ref().trim().to_lowercase().as_str() {
            "fjall" => Ok(Engine::Fjall),
            "sled" => Ok(Engine::Sled),
            other => Err(source.error(name, format_args!("unknown engine {other:?}; the engines are fjall and sled"))),
        });
        storage.push(StorageNode { node, data_dir, engine: engine.transpose()?.unwrap_or_default() });
    }
    let compute = file.compute.iter().map(|table| {
        let node = reader.node(
            &table.name,
            &table.address,
            table.listen.as_ref(),
            table.region.as_ref(),
            table.metrics.as_ref(),
        )?;
        Ok(ComputeNode { node, partition: *table.partition.get_ref() })
    });
    Ok((storage, compute.collect::<Result<_, ConfigError>>()?))
}

fn check_counts(source: Source, file: &File) -> Result<(), ConfigError> {
    let Some(replicas) = &file.replicas else {
        let Some(extra) = file.storage.get(limits::REPLICAS) else { return Ok(()) };
        let cause = format_args!(
            "without `replicas` every storage node is a replica, and a partition has at most {}",
            limits::REPLICAS
        );
        return Err(source.error(&extra.name, cause));
    };
    let most = limits::REPLICAS.min(file.storage.len());
    let cause = format_args!(
        "`replicas` is from 1 to {}, and no more than the {} storage nodes",
        limits::REPLICAS,
        file.storage.len()
    );
    source.require((1..=most).contains(replicas.get_ref()), replicas, cause)?;
    let cause = format_args!("a cluster has at most {} storage nodes", limits::STORAGE_NODES);
    file.storage.get(limits::STORAGE_NODES).map_or(Ok(()), |extra| Err(source.error(&extra.name, cause)))
}

struct Reader<'a> {
    source: Source<'a>,
    matrix: Option<&'a Topology>,
    /// The one spelling of each region.
    regions: BTreeMap<String, String>,
    taken: BTreeMap<(&'static str, String), &'a Text>,
}

impl<'a> Reader<'a> {
    fn node(
        &mut self,
        name: &'a Text,
        address: &'a Text,
        listen: Option<&'a Text>,
        region: Option<&Text>,
        metrics: Option<&Text>,
    ) -> Result<Node, ConfigError> {
        let listen = listen.unwrap_or(address);
        let node = Node {
            name: self::name(self.source, name)?,
            address: self.address(address)?,
            listen: self.address(listen)?,
            region: self.region(name, region)?,
            metrics: metrics.map(|address| self.address(address)).transpose()?,
        };
        let is_wildcard = ip(host(&node.address)).is_some_and(|ip| ip.is_unspecified());
        let cause =
            format_args!("others cannot dial {}; put it in `listen`, and a reachable one in `address`", node.address);
        self.source.require(!is_wildcard, address, cause)?;
        self.claim("name", node.name.to_ascii_lowercase(), name)?;
        self.claim("address", node.address.to_ascii_lowercase(), address)?;
        Ok(node)
    }

    fn claim(&mut self, key: &'static str, value: String, at: &'a Text) -> Result<(), ConfigError> {
        let Some(first) = self.taken.insert((key, value), at) else { return Ok(()) };
        let cause = format_args!("the {key} {:?} is also on line {}", at.get_ref(), self.source.line(first));
        Err(self.source.error(at, cause))
    }

    fn address(&self, text: &Text) -> Result<String, ConfigError> {
        let address = text.get_ref().trim();
        let (host, port) = address.rsplit_once(':').unwrap_or_default();
        let is_label =
            |label: &str| !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        let is_name =
            host.trim_end_matches('.').split('.').all(is_label) && host.contains(|c: char| c.is_ascii_alphabetic());
        let port = port.parse::<u16>().ok().filter(|&port| port > 0 && (is_name || ip(host).is_some()));
        let wrong = || {
            self.source.error(text, format_args!("{address:?} is not HOST:PORT, such as 10.0.0.1:7101 or [::1]:7101"))
        };
        Ok(format!("{host}:{}", port.ok_or_else(wrong)?))
    }

    fn region(&mut self, node: &Text, region: Option<&Text>) -> Result<Option<String>, ConfigError> {
        let region = region.filter(|region| !region.get_ref().trim().is_empty());
        if let Some(matrix) = self.matrix {
            let known = || matrix.regions().iter().map(String::as_str);
            let Some(region) = region else {
                let all = known().collect::<Vec<_>>().join(", ");
                return Err(self.source.error(node, format_args!("{} needs a `region`, one of {all}", node.get_ref())));
            };
            if !matrix.has_region(region.get_ref()) {
                let (name, nearest) = (matrix.name(), nearest(region.get_ref(), known()).unwrap_or_default());
                let cause =
                    format_args!("the topology {name} has no region {:?}; the nearest is {nearest}", region.get_ref());
                return Err(self.source.error(region, cause));
            }
        }
        let spelling = region.map(|region| region.get_ref().trim());
        Ok(spelling.map(|name| self.regions.entry(region_key(name)).or_insert_with(|| name.to_owned()).clone()))
    }
}

pub(super) fn name(source: Source, text: &Text) -> Result<String, ConfigError> {
    let name = text.get_ref().trim();
    check_name(name).map(|()| name.to_owned()).map_err(|cause| source.error(text, cause))
}

/// Names become file names and key prefixes.
pub fn check_name(name: &str) -> Result<(), ConfigError> {
    let is_safe = name.len() <= LONGEST_NAME
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    let cause = format_args!(
        "{name:?} is not a name; use up to {LONGEST_NAME} ASCII letters, digits, `-`, `_` and `.`, starting with a letter or digit"
    );
    if is_safe { Ok(()) } else { Err(ConfigError::new(cause)) }
}

pub(super) fn partitions(source: Source, file: &File) -> Result<u32, ConfigError> {
    let used: BTreeSet<u32> = file.compute.iter().map(|table| *table.partition.get_ref()).collect();
    let count = (0..).find(|partition| !used.contains(partition)).unwrap_or_default();
    for at in file.compute.iter().map(|table| &table.partition) {
        let cause = format_args!("partition {count} has no compute node; partitions count from 0, with no gaps");
        source.require(*at.get_ref() < count, at, cause)?;
        let cause = format_args!("a cluster has at most {} partitions", limits::PARTITIONS);
        source.require(*at.get_ref() < limits::PARTITIONS, at, cause)?;
    }
    let Some(at) = &file.partitions else { return Ok(count.max(1)) };
    let stated = *at.get_ref();
    let cause = format_args!("`partitions` is {stated}, but the compute nodes cover {count}");
    source.require(count == 0 || count == stated, at, cause)?;
    let cause = format_args!("a cluster has 1 to {} partitions, not {stated}", limits::PARTITIONS);
    source.require((1..=limits::PARTITIONS).contains(&stated), at, cause)?;
    Ok(stated)
}

fn host(address: &str) -> &str {
    address.rsplit_once(':').unwrap_or_default().0
}

fn ip(host: &str) -> Option<IpAddr> {
    match host.strip_prefix('[') {
        Some(bracketed) => bracketed.strip_suffix(']')?.parse::<Ipv6Addr>().ok().map(IpAddr::V6),
        None => host.parse().ok().map(IpAddr::V4),
    }
}

fn machine(address: &str) -> String {
    let host = host(address);
    if ip(host).is_some_and(|ip| ip.is_loopback()) { "localhost".to_owned() } else { host.to_ascii_lowercase() }
}

/// Without `.` and `..`, which would hide that two paths are one.
fn plain(path: &Path) -> PathBuf {
    path.components().fold(PathBuf::new(), |mut plain, part| {
        match part {
            Component::CurDir => {}
            Component::ParentDir if plain.file_name().is_some() => drop(plain.pop()),
            _ => plain.push(part),
        }
        plain
    })
}
