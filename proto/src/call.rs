//! Checks on calls of the Log API, made by the caller and again by storage.

use crate::log_call::Call;
use crate::{Failure, limits, partition_of};

const BLOB_NAME_BYTES: usize = 256;

pub fn check_partition(partition: u32, partitions: u32) -> Result<(), Failure> {
    if partition >= partitions {
        return Err(Failure::invalid(format_args!("there is no partition {partition}; the cluster has {partitions}")));
    }
    Ok(())
}

impl Call {
    /// Checks it against the limits, and returns the partition whose group serves it.
    pub fn validate(&self, partitions: u32) -> Result<u32, Failure> {
        let place =
            |key: &[u8]| limits::check("the key", key.len(), limits::KEY_BYTES).map(|()| partition_of(key, partitions));
        let length = |value: &Option<bytes::Bytes>| value.as_ref().map_or(0, |value| value.len());
        let partition = match self {
            Self::LogOnce(write) => write.validate().map(|()| write.partition)?,
            Self::WriteBlob(write) => {
                limits::check("the blob's name", write.name.len(), BLOB_NAME_BYTES)?;
                limits::check("the blob", length(&write.value), limits::RECORD_BYTES)?;
                write.partition
            }
            Self::CompareAndSwap(swap) => {
                limits::check("the value", length(&swap.value), limits::VALUE_BYTES)?;
                place(&swap.key)?
            }
            Self::GetKey(get) => place(&get.key)?,
            Self::LogDecisions(call) => call.partition,
            Self::ReadSlot(call) => call.partition,
            Self::ScanSlots(call) => call.partition,
            Self::ReadOwner(call) => call.partition,
            Self::Fence(call) => call.partition,
            Self::Renew(call) => call.partition,
            Self::Trim(call) => call.partition,
            Self::ReadBlob(call) => call.partition,
            Self::ListBlobs(call) => call.partition,
            Self::ScanKeys(call) => call.partition,
            Self::ReadGroup(call) => call.partition,
            Self::ConfigureGroup(call) => call.partition,
        };
        check_partition(partition, partitions).map(|()| partition)
    }

    /// Whether it must go through the Raft log.
    pub fn writes(&self) -> bool {
        use Call::{GetKey, ListBlobs, ReadBlob, ReadGroup, ReadOwner, ReadSlot, ScanKeys, ScanSlots};
        !matches!(
            self,
            ReadSlot(_)
                | ScanSlots(_)
                | ReadOwner(_)
                | ReadBlob(_)
                | ListBlobs(_)
                | GetKey(_)
                | ScanKeys(_)
                | ReadGroup(_)
        )
    }
}
