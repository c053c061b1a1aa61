//! `cornus get`, `put`, `delete` and `scan`: a transaction of one operation.

use std::ffi::OsString;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use cornus_client::{Error, FailureKind, Op, OpResult};
use cornus_net::env;
use serde_json::json;

use crate::options::{self, Connection};
use crate::output;

const RETRY_FOR: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct KeyArgs {
    #[command(flatten)]
    connection: Connection,
    key: OsString,
}

#[derive(clap::Args)]
pub struct PutArgs {
    #[command(flatten)]
    target: KeyArgs,
    /// [default: all of standard input]
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
}

#[derive(clap::Args)]
pub struct ScanArgs {
    #[command(flatten)]
    connection: Connection,
    /// Alone, a prefix. With END, the first key [default: every key]
    #[arg(value_name = "PREFIX|START")]
    start: Option<OsString>,
    /// The first key not included, or "" for no end
    end: Option<OsString>,
    /// The most rows to print
    #[arg(long, value_name = "N", value_parser = options::within(1..=u32::MAX as usize))]
    limit: Option<usize>,
    /// Print JSON in place of KEY<tab>VALUE lines
    #[arg(long)]
    json: bool,
}

pub async fn get(KeyArgs { connection, key }: KeyArgs) -> anyhow::Result<()> {
    let found = commit(&connection, Op::get(key.as_encoded_bytes())).await?;
    output::line(&found.value.with_context(|| format!("the key {key:?} has no value"))?)
}

pub async fn put(PutArgs { target, value }: PutArgs) -> anyhow::Result<()> {
    let value = options::value_or_stdin(value)?;
    commit(&target.connection, Op::put(target.key.as_encoded_bytes(), value)).await.map(drop)
}

pub async fn delete(KeyArgs { connection, key }: KeyArgs) -> anyhow::Result<()> {
    commit(&connection, Op::delete(key.as_encoded_bytes())).await.map(drop)
}

pub async fn scan(args: ScanArgs) -> anyhow::Result<()> {
    let (start, limit) = (args.start.unwrap_or_default().into_encoded_bytes(), args.limit.unwrap_or(0) as u32);
    let op = match args.end {
        Some(end) => Op::scan(start, end.into_encoded_bytes(), limit),
        None => Op::scan_prefix(start, limit),
    };
    let rows = commit(&args.connection, op).await?.rows;
    if args.json {
        let rows = rows.iter().map(|(key, value)| json!({"key": output::text(key), "value": output::text(value)}));
        return output::json(&json!({"rows": rows.collect::<Vec<_>>()}));
    }
    rows.iter().try_for_each(|(key, value)| output::line(&[key, &b"\t"[..], value].concat()))
}

/// Tries again while another transaction is in the way. A cluster that is down fails at once.
async fn commit(connection: &Connection, op: Op) -> anyhow::Result<OpResult> {
    let (client, start) = (connection.client()?, Instant::now());
    loop {
        match client.run([op.clone()]).await {
            Ok(mut committed) => return Ok(committed.results.pop().unwrap_or_default()),
            Err(Error::Aborted { reason, .. })
                if matches!(reason.kind(), FailureKind::Conflict | FailureKind::Overloaded)
                    && start.elapsed() < RETRY_FOR => {}
            Err(error @ Error::Unknown { id, .. }) => return Err(anyhow!("{error}; `cornus outcome {id}` settles it")),
            Err(error) => return Err(error.into()),
        }
        tokio::time::sleep(env::jitter(RETRY_PAUSE)).await;
    }
}
