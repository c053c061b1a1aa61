//! `cornus log`: the storage service's named keys, with no compute node between.

mod watch;
mod write;

use std::ffi::OsString;

use anyhow::ensure;
use bytes::Bytes;
use cornus_log::Keys;
use cornus_net::Endpoint;
use cornus_proto::{Entry, ListKeys};
use serde_json::{Value, json};

use crate::binary::Row;
use crate::exit::wrong_call;
use crate::options::{self, Config};
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: Config,
    /// Print JSON, with each key's version
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write a key if it is absent, and print the value that won
    Once {
        key: OsString,
        /// [default: all of standard input]
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Print the value's exact bytes: no newline, and no escapes on a terminal
        #[arg(long, conflicts_with = "json")]
        raw: bool,
    },
    /// Replace or delete a key if it is at a version, and print the new version
    Cas {
        key: OsString,
        /// 0 means absent
        version: u64,
        /// [default: all of standard input]
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Delete the key
        #[arg(long, conflicts_with = "value")]
        delete: bool,
    },
    /// Write a key whatever it holds, and print the new version
    Put {
        key: OsString,
        /// [default: all of standard input]
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
    },
    /// Delete a key, if it is there
    Delete { key: OsString },
    /// Make several writes in one partition if every comparison holds, and otherwise none
    Write(write::Args),
    /// Print each change to the keys with a prefix, until stopped
    Watch(watch::Args),
    /// Print a key's value
    Get {
        key: OsString,
        /// Print the value's exact bytes: no newline, and no escapes on a terminal
        #[arg(long, conflicts_with = "json")]
        raw: bool,
    },
    /// Print KEY<tab>VERSION<tab>VALUE for each key with a prefix
    Scan {
        prefix: Option<OsString>,
        /// The most keys to print
        #[arg(long, value_name = "N", value_parser = options::within(1..=u32::MAX as usize))]
        limit: Option<usize>,
        /// Leave the values out
        #[arg(long)]
        keys_only: bool,
    },
}

pub async fn run(Args { config, json, action }: Args) -> anyhow::Result<()> {
    let cluster = config.load()?;
    if cluster.storage.is_empty() {
        return Err(wrong_call(
            "`cornus log` needs Cornus's own storage nodes, and this cluster has an external store",
        ));
    }
    let keys = Keys::new(&Endpoint::client(cluster));
    let print = |entry: &Entry, raw| match () {
        () if json => output::json(&describe(entry)),
        () if raw => output::raw(&entry.value),
        () => output::fields(&[&entry.value]),
    };
    match action {
        Action::Once { key, value, raw } => {
            print(&keys.once(bytes(key), options::value_or_stdin(value)?.into()).await?, raw)
        }
        Action::Get { key, raw } => {
            let entry = keys.get(bytes(key.clone())).await?;
            ensure!(entry.version != 0, "the key {key:?} has no value");
            print(&entry, raw)
        }
        Action::Cas { key, version, value, delete } => {
            let value = if delete { None } else { Some(options::value_or_stdin(value)?.into()) };
            let swap = keys.compare_and_swap(bytes(key.clone()), version, value).await?;
            let printed = match () {
                () if json => output::json(&json!({"swapped": swap.swapped, "current": describe(&swap.current)})),
                () if swap.swapped => outln!("{}", swap.current.version),
                () => Ok(()),
            };
            ensure!(swap.swapped, "the key {key:?} is at version {}, not {version}", swap.current.version);
            printed
        }
        Action::Put { key, value } => {
            let version = keys.put(bytes(key), options::value_or_stdin(value)?.into()).await?;
            if json { output::json(&json!({ "version": version })) } else { outln!("{version}") }
        }
        Action::Delete { key } => {
            keys.delete(bytes(key)).await?;
            if json { output::json(&json!({})) } else { Ok(()) }
        }
        Action::Write(args) => write::run(&keys, args, json).await,
        Action::Watch(args) => watch::run(&keys, args, json).await,
        Action::Scan { prefix, limit, keys_only: true } => {
            scan_keys_only(&keys, bytes(prefix.unwrap_or_default()), limit.unwrap_or(usize::MAX), json).await
        }
        Action::Scan { prefix, limit, .. } => {
            let entries = keys.scan(bytes(prefix.unwrap_or_default()), limit.unwrap_or(usize::MAX)).await?;
            if json {
                return output::json(&json!({"rows": entries.iter().map(describe).collect::<Vec<_>>()}));
            }
            entries.iter().try_for_each(|Entry { key, version, value }| {
                output::fields(&[key, version.to_string().as_bytes(), value])
            })
        }
    }
}

async fn scan_keys_only(keys: &Keys, prefix: Bytes, mut left: usize, json: bool) -> anyhow::Result<()> {
    let (mut rows, mut next) = (Vec::new(), Some(Bytes::new()));
    while next.is_some() && left > 0 {
        let limit = u32::try_from(left).ok();
        let page = keys.list(ListKeys { prefix: prefix.clone(), start: next, limit, keys_only: Some(true) }).await?;
        (next, left) = (page.next, left.saturating_sub(page.entries.len()));
        for Entry { key, version, .. } in page.entries {
            if json {
                let mut row = describe_version(&key, version, None);
                row.as_object_mut().and_then(|row| row.shift_remove("value"));
                rows.push(row);
            } else {
                output::fields(&[&key, version.to_string().as_bytes()])?;
            }
        }
    }
    if json { output::json(&json!({ "rows": rows })) } else { Ok(()) }
}

fn bytes(argument: OsString) -> Bytes {
    argument.into_encoded_bytes().into()
}

fn describe(entry: &Entry) -> Value {
    describe_version(&entry.key, entry.version, (entry.version != 0).then_some(&entry.value))
}

fn describe_version(key: &[u8], version: u64, value: Option<&Bytes>) -> Value {
    let mut described = json!(Row::new(key, value.map(|value| &value[..])));
    described["version"] = version.into();
    described
}
