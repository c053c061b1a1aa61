//! Options that several commands share.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use cornus_bench::local::CLUSTER_FILE;
use cornus_net::{Cluster, ConfigError, Topology};

use crate::exit::wrong_call;

/// Where a plain `cornus up` keeps its cluster.
pub const DEFAULT_DIR: &str = "cornus-data";

#[derive(clap::Args)]
pub struct Config {
    /// The cluster file [default: $CORNUS_CONFIG, then the one that a plain `cornus up` wrote here]
    #[arg(long, value_name = "FILE", global = true)]
    config: Option<PathBuf>,
}

impl Config {
    pub fn load(&self) -> anyhow::Result<Arc<Cluster>> {
        Ok(Arc::new(Cluster::load(&self.path()?)?))
    }

    fn path(&self) -> anyhow::Result<PathBuf> {
        let from_environment = || std::env::var_os("CORNUS_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from);
        let from_up = || Some(Path::new(DEFAULT_DIR).join(CLUSTER_FILE)).filter(|path| path.exists());
        self.config.clone().or_else(from_environment).or_else(from_up).ok_or_else(|| {
            wrong_call("no cluster file: give --config FILE, set CORNUS_CONFIG, or run `cornus up` in this folder")
        })
    }
}

/// A `value_parser` for `--topology`.
pub fn topology(name: &str) -> Result<Topology, ConfigError> {
    Topology::resolve(name, Path::new(""))
}
