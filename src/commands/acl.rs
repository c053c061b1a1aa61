//! `cornus acl`: the lines for `redis-cli` that make a Redis user for each partition.

use cornus_log::external;

use crate::exit::wrong_call;
use crate::options::Config;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: Config,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let cluster = args.config.load_file()?;
    if !cluster.backend.as_deref().is_some_and(|url| url.starts_with("redis")) {
        return Err(wrong_call("ACL lines are for Redis, and the cluster file's backend is not a Redis URL"));
    }
    for user in external::redis_users(&cluster) {
        outln!("{}", user.command)?;
    }
    note!("Start each compute node with its partition's user in REDIS_USERNAME, and what follows > in REDIS_PASSWORD.");
    Ok(())
}
