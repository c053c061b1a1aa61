//! `cornus backup`: save a running cluster to a file, check the file, and restore it into a new cluster.

use std::path::PathBuf;

use cornus_net::Endpoint;

use crate::options::Config;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: Config,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write the state of a running cluster, as it is at one instant, to a new file
    Save { file: PathBuf },
    /// Check a backup without a cluster
    Verify { file: PathBuf },
    /// Fill a new, running and empty cluster, on any store and with any number of partitions
    Restore { file: PathBuf },
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let endpoint = || args.config.load().map(Endpoint::client);
    let (done, file, summary) = match &args.action {
        Action::Save { file } => ("saved", file, cornus_backup::save(&endpoint()?, file).await?),
        Action::Verify { file } => ("verified", file, cornus_backup::verify(file)?),
        Action::Restore { file } => ("restored", file, cornus_backup::restore(&endpoint()?, file).await?),
    };
    let cornus_backup::Summary { cluster, writes, named_keys, bytes, .. } = summary;
    outln!("{done} {}: cluster {cluster}, {writes} writes, {named_keys} named keys, {bytes} bytes", file.display())
}
