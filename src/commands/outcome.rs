//! `cornus outcome`: settles a transaction whose outcome is unknown.

use cornus_client::{Error, Outcome, TxnId};

use crate::options::Connection;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    connection: Connection,
    /// The transaction's id. If it is still undecided, it aborts now
    id: TxnId,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    match args.connection.client()?.outcome(args.id).await {
        Ok(outcome) => outln!("{}", if outcome == Outcome::Committed { "committed" } else { "aborted" }),
        Err(error) => {
            if matches!(error, Error::Unknown { .. }) {
                let _ = outln!("unknown");
            }
            Err(error.into())
        }
    }
}
