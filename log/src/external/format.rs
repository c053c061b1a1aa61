//! The first byte of every stored value is the version of its format.

use bytes::Bytes;
use cornus_proto::{Failure, WriteBlob, limits};
use prost::Message;

use crate::Result;

/// `redis/scripts/prelude.lua` has it too.
pub(super) const VERSION: u8 = 1;

/// Leaves room in every store's longest key.
const BLOB_NAME_BYTES: usize = 256;

pub(super) fn seal(payload: &[u8]) -> Bytes {
    [&[VERSION], payload].concat().into()
}

pub(super) fn unseal(value: &Bytes) -> Result<Bytes> {
    match value.first() {
        Some(&VERSION) => Ok(value.slice(1..)),
        Some(&version) if version > VERSION => Err(newer(version)),
        _ => Err(damaged()),
    }
}

pub(super) fn encode(message: &impl Message) -> Bytes {
    seal(&message.encode_to_vec())
}

pub(super) fn decode<M: Message + Default>(value: &Bytes) -> Result<M> {
    M::decode(unseal(value)?).map_err(|_| damaged())
}

pub(super) fn newer(version: impl std::fmt::Display) -> Failure {
    Failure::invalid(format_args!(
        "the store holds a value in format {version}, and this version of Cornus reads format {VERSION}: upgrade it"
    ))
}

pub(super) fn damaged() -> Failure {
    Failure::invalid("the store holds a value under the cluster's prefix that is damaged or is not Cornus's")
}

pub(super) fn check_blob_name(name: &str) -> Result<()> {
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-/".contains(&byte)) {
        return Err(Failure::invalid("a blob's name is made of ASCII letters, digits, - and /"));
    }
    limits::check("the blob's name", name.len(), BLOB_NAME_BYTES)
}

pub(super) fn check_blob(write: &WriteBlob) -> Result<()> {
    check_blob_name(&write.name)?;
    limits::check("the blob", write.value.as_ref().map_or(0, Bytes::len), limits::RECORD_BYTES)
}
