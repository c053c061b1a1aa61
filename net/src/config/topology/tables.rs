//! A topology in TOML: a table for each source region.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Topology;
use super::links::Links;
use crate::ConfigError;
use crate::config::format_duration;
use crate::config::source::{Source, Text};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    name: Option<String>,
    rtt: BTreeMap<Text, BTreeMap<Text, Text>>,
}

pub(super) fn read(name: &str, text: &str) -> Result<Topology, ConfigError> {
    let source = Source(text);
    let file: File = source.parse()?;
    let mut given: Vec<_> =
        file.rtt.iter().flat_map(|(from, row)| row.iter().map(move |(to, rtt)| (from, to, rtt))).collect();
    // The order of the regions places the nodes.
    given.sort_by_key(|(_, _, rtt)| rtt.span().start);
    let mut links = Links::default();
    for (from, to, at) in given {
        let rtt = source.duration(Some(at))?.unwrap_or_default();
        links.add(from.get_ref(), to.get_ref(), rtt).map_err(|cause| source.error(at, cause))?;
    }
    links.into_topology(file.name.as_deref().unwrap_or(name))
}

pub(super) fn write(topology: &Topology) -> String {
    let quoted = |text: &str| toml::Value::from(text).to_string();
    // Only a one-line string can be a key.
    let key = |text: &str| toml::Table::from_iter([(text.to_owned(), 0.into())]).to_string().replace(" = 0\n", "");
    let mut text = format!("name = {}\n", quoted(&topology.name));
    for (from, row) in topology.regions.iter().zip(&topology.matrix) {
        text += &format!("\n[rtt.{}]\n", key(from));
        for (to, &rtt) in topology.regions.iter().zip(row) {
            text += &format!("{} = {}\n", key(to), quoted(&format_duration(rtt)));
        }
    }
    text
}
