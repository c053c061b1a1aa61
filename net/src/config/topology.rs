//! Round trips between regions.

use std::path::Path;
use std::time::Duration;

use super::{ConfigError, format_duration};

const WITHIN_REGION: Duration = Duration::from_micros(460);
const ACROSS_REGIONS: Duration = Duration::from_millis(68);

/// Medians in ms for the 30 days to 2 July 2026, from Microsoft's "Azure network round-trip latency
/// statistics". Rows are sources.
const AZURE: [(&str, [u64; 6]); 6] = [
    ("east-us", [0, 33, 76, 85, 172, 235]),
    ("central-us", [29, 0, 40, 112, 137, 198]),
    ("west-us-2", [79, 45, 0, 147, 103, 167]),
    ("west-europe", [87, 117, 147, 0, 238, 174]),
    ("japan-east", [171, 136, 100, 232, 0, 72]),
    ("southeast-asia", [237, 199, 166, 171, 74, 0]),
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Topology {
    name: String,
    /// Empty when every link is alike.
    regions: Vec<String>,
    matrix: Vec<Vec<Duration>>,
    /// The round trip of every link that the matrix does not cover.
    default_rtt: Duration,
}

impl Topology {
    /// Every link has this round trip.
    pub fn uniform(rtt: Duration) -> Self {
        Self { name: format_duration(rtt), regions: Vec::new(), matrix: Vec::new(), default_rtt: rtt }
    }

    pub fn global() -> Self {
        Self::azure("global", AZURE.len())
    }

    /// A preset by name, or else a file relative to `base`.
    pub fn resolve(name: &str, _base: &Path) -> Result<Self, ConfigError> {
        let named = |rtt| Self { name: name.to_ascii_lowercase(), ..Self::uniform(rtt) };
        match name.to_ascii_lowercase().as_str() {
            "same-region" => Ok(named(WITHIN_REGION)),
            "cross-region" => Ok(named(ACROSS_REGIONS)),
            "us" => Ok(Self::azure("us", 3)),
            "global" => Ok(Self::global()),
            _ => Err(ConfigError::new(format_args!("unknown topology {name:?}"))),
        }
    }

    fn azure(name: &str, regions: usize) -> Self {
        let rtt = |&ms: &u64| if ms == 0 { WITHIN_REGION } else { Duration::from_millis(ms) };
        Self {
            name: name.to_owned(),
            regions: AZURE[..regions].iter().map(|(region, _)| (*region).to_owned()).collect(),
            matrix: AZURE[..regions].iter().map(|(_, row)| row[..regions].iter().map(rtt).collect()).collect(),
            default_rtt: WITHIN_REGION,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Empty when every link is alike.
    pub fn regions(&self) -> &[String] {
        &self.regions
    }

    pub fn has_region(&self, region: &str) -> bool {
        self.index(region).is_some()
    }

    /// The round trip as seen from `from`. A message from there takes half of it.
    pub fn rtt(&self, from: Option<&str>, to: Option<&str>) -> Duration {
        match (from.and_then(|region| self.index(region)), to.and_then(|region| self.index(region))) {
            (Some(from), Some(to)) => self.matrix[from][to],
            _ => self.default_rtt,
        }
    }

    pub fn longest_rtt(&self) -> Duration {
        self.matrix.iter().flatten().copied().max().unwrap_or(self.default_rtt)
    }

    /// Whether [`resolve`](Self::resolve) finds it by its name alone.
    pub fn is_preset(&self) -> bool {
        Self::resolve(&self.name, Path::new("")).as_ref() == Ok(self)
    }

    /// The text of a topology file.
    pub fn to_toml(&self) -> String {
        let rows = self.matrix.iter().map(|row| row.iter().copied().map(format_duration).collect::<Vec<_>>());
        let (name, regions, rtt) = (self.name.clone(), self.regions.clone(), rows.collect::<Vec<_>>());
        let keys = [("name", name.into()), ("regions", regions.into()), ("rtt", rtt.into())];
        keys.into_iter().map(|(key, value): (_, toml::Value)| format!("{key} = {value}\n")).collect()
    }

    fn index(&self, region: &str) -> Option<usize> {
        self.regions.iter().position(|known| known.eq_ignore_ascii_case(region))
    }
}
