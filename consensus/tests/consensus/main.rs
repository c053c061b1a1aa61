//! The write-ahead log and snapshots on real files, and the Paxos roles.

mod folder;
mod paxos;
mod snapshot;
mod wal;
