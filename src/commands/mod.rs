//! One file for each subcommand, with its `Args` and its `run`.

mod acl;
mod bench;
mod check;
mod locate;
mod up;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a local cluster in the foreground
    Up(up::Args),
    /// Put a workload on a cluster, and measure it
    Bench(Box<bench::Args>),
    /// Print the partition of each key
    Locate(locate::Args),
    /// Find out whether a store is safe to commit on
    Check(check::Args),
    /// Print the Redis users that keep each partition's data from the others
    Acl(acl::Args),
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Up(args) => up::run(args).await,
            Self::Bench(args) => bench::run(*args).await,
            Self::Locate(args) => locate::run(&args),
            Self::Check(args) => check::run(args).await,
            Self::Acl(args) => acl::run(&args),
        }
    }

    pub fn is_node(&self) -> bool {
        false
    }
}
