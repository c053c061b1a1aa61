//! Mutual TLS, and the role that a certificate gives its holder.

mod role;

pub use role::Role;
