//! `cornus log watch`: each change to the keys with a prefix, and cursors to go on from.

use std::ffi::OsString;

use bytes::Bytes;
use cornus_log::{Keys, WatchError};
use cornus_proto::{Change, Cursor, Entry, ListKeys, partition_of};
use serde_json::json;

use super::{bytes, describe_version};
use crate::output;

/// Lines are put<tab>KEY<tab>VERSION<tab>VALUE, delete<tab>KEY<tab>VERSION and cursor<tab>CURSOR
#[derive(clap::Args)]
pub struct Args {
    prefix: Option<OsString>,
    /// Go on after a cursor that an earlier watch printed [default: from now on]
    #[arg(long, value_name = "CURSOR")]
    after: Option<Cursor>,
    /// Begin with the keys that are there
    #[arg(long, conflicts_with = "after")]
    existing: bool,
}

pub async fn run(keys: &Keys, Args { prefix, after, existing }: Args, json: bool) -> anyhow::Result<()> {
    let prefix = bytes(prefix.unwrap_or_default());
    let after = if existing { Some(print_existing(keys, &prefix, json).await?) } else { after };
    let mut watch = keys.watch(prefix, after).await?;
    print(&[], Some(watch.cursor()), json)?;
    loop {
        match watch.next().await {
            Ok(next) => print(&next.changes, Some(&next.cursor), json)?,
            Err(WatchError::Failed(failure)) if failure.is_transient() => note!("warning: {failure}; trying again"),
            Err(error) => return Err(error.into()),
        }
    }
}

/// A key that changes meanwhile is left to the watch.
async fn print_existing(keys: &Keys, prefix: &Bytes, json: bool) -> anyhow::Result<Cursor> {
    let list = |start| keys.list(ListKeys { prefix: prefix.clone(), start, ..ListKeys::default() });
    let mut page = list(None).await?;
    let cursor = page.cursor.clone();
    let partitions = cursor.versions.len() as u32;
    let is_earlier = |entry: &Entry| entry.version <= cursor.versions[partition_of(&entry.key, partitions) as usize];
    loop {
        let as_change = |Entry { key, version, value }| Change { key, version, value: Some(value) };
        print(&page.entries.into_iter().filter(is_earlier).map(as_change).collect::<Vec<_>>(), None, json)?;
        let Some(next) = page.next else { return Ok(cursor) };
        page = list(Some(next)).await?;
    }
}

fn print(changes: &[Change], cursor: Option<&Cursor>, json: bool) -> anyhow::Result<()> {
    let cursor = cursor.map(Cursor::to_string);
    if json {
        let changes = changes.iter().map(|change| describe_version(&change.key, change.version, change.value.as_ref()));
        return output::json_on_one_line(&json!({"changes": changes.collect::<Vec<_>>(), "cursor": cursor}));
    }
    for Change { key, version, value } in changes {
        let version = version.to_string();
        match value {
            Some(value) => output::fields(&[b"put", key, version.as_bytes(), value])?,
            None => output::fields(&[b"delete", key, version.as_bytes()])?,
        }
    }
    cursor.map_or(Ok(()), |cursor| outln!("cursor\t{cursor}"))
}
