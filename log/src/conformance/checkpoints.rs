//! Checkpoint blobs.

use std::sync::Arc;

use bytes::Bytes;
use cornus_proto::{FailureKind, WriteBlob, limits};

use super::{Caller, assert_refused, data, patiently};
use crate::Checkpoints;

pub(super) async fn blobs_are_stored_whole_and_fenced([a, b]: [Caller<'_>; 2], stores: &[Arc<dyn Checkpoints>; 2]) {
    let ([writer, reader], partition) = (stores, a.partition);
    let write = |epoch, name: &'static str, value: Option<Bytes>| {
        patiently(move || writer.write(WriteBlob { partition, epoch, name: name.to_owned(), value: value.clone() }))
    };
    let read = async |name| patiently(|| reader.read(partition, name)).await.expect("read a blob");
    let list = async |prefix| patiently(|| reader.list(partition, prefix)).await.expect("list blobs");
    a.own(1).await;
    assert_eq!(read("head").await, None);

    for value in [data(1, 100), data(2, limits::RECORD_BYTES), data(3, 2 * limits::PAGE_BYTES), Bytes::new()] {
        write(1, "head", Some(value.clone())).await.expect("write a blob");
        assert!(read("head").await == Some(value), "a blob reads back as it was last written");
    }
    let too_large = Some(data(1, limits::RECORD_BYTES + 1));
    assert_refused(write(1, "head", too_large).await, FailureKind::Invalid, "a blob past the limit");

    for name in ["rows/2", "rows/10", "rows", "rows-1", "rowsA"] {
        write(1, name, Some(name.into())).await.expect("write a blob");
    }
    assert_eq!(list("rows/").await, ["rows/10", "rows/2"]);
    assert_eq!(list("ro").await, ["rows", "rows-1", "rows/10", "rows/2", "rowsA"]);
    assert_eq!(patiently(|| reader.list(partition + 1, "")).await, Ok(Vec::new()), "another partition's blobs");
    for _ in 0..2 {
        write(1, "rows/2", None).await.expect("delete a blob");
    }
    assert_eq!((read("rows/2").await, list("rows/").await), (None, vec!["rows/10".to_owned()]));

    b.own(2).await;
    assert_refused(write(1, "rows", Some(data(1, 1))).await, FailureKind::Fenced, "a blob in an ended epoch");
    assert_refused(write(1, "rows", None).await, FailureKind::Fenced, "a deletion in an ended epoch");
    assert_eq!(read("rows").await, Some("rows".into()));
}
