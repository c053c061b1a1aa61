//! Every bound that a user can meet. `docs/guarantees.md` lists them.

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

pub const KEY_BYTES: usize = 4 * KIB;
pub const VALUE_BYTES: usize = 4 * MIB;
/// Operations in one transaction.
pub const TXN_OPS: usize = 10_000;
/// Keys and values sent in one transaction, and again those returned by one of its steps.
pub const TXN_BYTES: usize = 16 * MIB;
/// Transactions that one compute node coordinates at once, and again those it takes part in.
pub const OPEN_TXNS: usize = 10_000;
/// Bytes of all the transactions that one compute node coordinates, and again of those it takes
/// part in.
pub const OPEN_BYTES: usize = 256 * MIB;
/// Comparisons in one atomic write of named keys, and again its writes. Their bytes are a transaction's.
pub const KEY_WRITES: usize = 1000;
/// The values that one such write compares, replaces or deletes. Each replica reads them at one go.
pub const TOUCHED_BYTES: usize = 32 * MIB;
/// Watches that wait at one storage node, each counted once for every partition.
pub const WAITING_WATCHES: usize = 10_000;

/// A slot's data or a checkpoint blob: a full transaction and its framing.
pub const RECORD_BYTES: usize = TXN_BYTES + MIB;
/// One message between nodes.
pub const MESSAGE_BYTES: usize = 48 * MIB;
/// Messages waiting on one stream. Past it the stream is closed.
pub const STREAM_QUEUE_BYTES: usize = 256 * MIB;
/// Past this much of that, large messages are refused one by one, so that the stream stays open.
pub const STREAM_BULK_BYTES: usize = 192 * MIB;
/// Where a scan ends a page.
pub const PAGE_BYTES: usize = MIB;
/// Calls that one Raft group has taken and not answered.
pub const GROUP_QUEUE_BYTES: usize = 64 * MIB;
/// Named keys and blobs that a group's leader holds only in memory and in its write-ahead log. Past it
/// more are refused.
pub const UNSPILLED_BYTES: usize = 256 * MIB;
/// Untrimmed slots of one partition in one log. Past it new votes are refused.
pub const SLOT_BYTES: usize = 2048 * MIB;

pub const PARTITIONS: u32 = 1024;
pub const REPLICAS: usize = 7;
pub const STORAGE_NODES: usize = 256;

/// Refuses a size past its limit, naming both.
pub fn check(what: &str, bytes: usize, limit: usize) -> Result<(), crate::Failure> {
    if bytes > limit {
        return Err(crate::Failure::invalid(format_args!("{what} is {bytes} bytes, and the limit is {limit}")));
    }
    Ok(())
}
