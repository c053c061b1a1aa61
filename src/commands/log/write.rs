//! `cornus log write`: several comparisons and writes in one atomic call.

use std::ffi::OsString;

use anyhow::bail;
use cornus_log::Keys;
use cornus_proto::{Mismatch, WriteKeys};
use serde_json::json;

use super::{bytes, describe_version};
use crate::exit::wrong_call;
use crate::{binary, output};

/// Each option may be given many times. Keys with the same {tag} are in one partition.
#[derive(clap::Args)]
#[command(allow_negative_numbers = true, arg_required_else_help = true)]
pub struct Args {
    /// Only if the key is at this version; 0 means absent
    #[arg(long, num_args = 2, value_names = ["KEY", "VERSION"])]
    if_version: Vec<OsString>,
    /// Only if the key holds this value
    #[arg(long, num_args = 2, value_names = ["KEY", "VALUE"])]
    if_value: Vec<OsString>,
    #[arg(long, num_args = 2, value_names = ["KEY", "VALUE"])]
    put: Vec<OsString>,
    #[arg(long, value_name = "KEY")]
    delete: Vec<OsString>,
}

impl Args {
    fn into_write(self) -> anyhow::Result<WriteKeys> {
        let mut write = WriteKeys::default();
        for [key, version] in self.if_version.as_chunks().0 {
            let number = version.to_str().and_then(|version| version.parse().ok());
            let number = number.ok_or_else(|| wrong_call(format_args!("{version:?} is not a version")))?;
            write = write.if_version(bytes(key.clone()), number);
        }
        for [key, value] in self.if_value.as_chunks().0 {
            write = write.if_value(bytes(key.clone()), bytes(value.clone()));
        }
        for [key, value] in self.put.as_chunks().0 {
            write = write.put(bytes(key.clone()), bytes(value.clone()));
        }
        Ok(self.delete.into_iter().fold(write, |write, key| write.delete(bytes(key))))
    }
}

pub async fn run(keys: &Keys, args: Args, json: bool) -> anyhow::Result<()> {
    let write = args.into_write()?;
    let written = keys.write(write.clone()).await?;
    if let Some(Mismatch { comparison, version }) = written.mismatch {
        let key = write.keys().nth(comparison as usize).cloned().unwrap_or_default();
        if json {
            output::json(&json!({"written": false, "mismatch": {"key": binary::text(&key), "version": version}}))?;
        }
        bail!("nothing was written: the key \"{}\" is not as expected, at version {version}", binary::escape(&key));
    }
    let mut changes = write.writes.iter().zip(written.versions);
    if json {
        let changes = changes.map(|(write, version)| describe_version(&write.key, version, write.value.as_ref()));
        return output::json(&json!({"written": true, "changes": changes.collect::<Vec<_>>()}));
    }
    changes.try_for_each(|(write, version)| output::fields(&[&write.key, version.to_string().as_bytes()]))
}
