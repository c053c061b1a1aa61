//! Searches for rare faults in the code that ships.
//!
//! - [`world`] has machines, a network and disks on virtual time, all driven by one seed.
//! - [`Testbed`] runs the real nodes on them, for the directed scenarios in `tests/`.
//! - [`simulate`] gives a seed its cluster, clients and faults, and checks what the clients saw.
//!
//! The same seed gives the same run. gRPC, the engines, real files and external stores are not simulated.

mod check;
mod run;
mod testbed;
pub mod world;

pub use run::{Violation, simulate};
pub use testbed::{Layout, Testbed};
pub use world::Tally;
