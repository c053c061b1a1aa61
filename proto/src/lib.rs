//! The wire and storage formats of Cornus, generated from `cornus/*.proto`, with the few rules that
//! every crate must agree on: how ids are written, what the limits are, where a key lives.
//!
//! The `.proto` files are the interface. The Rust structs gain fields as the files do, so build
//! them with `..Default::default()`. The enums of a `oneof` gain variants likewise, so match them
//! with a wildcard.

mod call;
mod errors;
mod id;
mod keys;
pub mod limits;
mod operation;
mod placement;
mod record;
mod roster;

#[allow(clippy::large_enum_variant)]
mod generated {
    tonic::include_proto!("cornus.v1");
}

/// The standard gRPC health service.
pub mod health {
    tonic::include_proto!("grpc.health.v1");
}

/// The `.proto` files as an encoded `FileDescriptorSet`, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

pub use call::check_partition;
pub use generated::envelope::Body;
pub use generated::failure::Kind as FailureKind;
pub use generated::*;
pub use id::ParseIdError;
#[doc(hidden)]
pub use keys::Command;
pub use operation::TxnSize;
pub use placement::{partition_of, partition_of_range, prefix_end};
