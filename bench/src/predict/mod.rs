//! What a commit should cost, from the links alone. Nothing here runs or measures a cluster.

mod model;
mod placement;

pub use model::{Cost, Model, Store};
pub use placement::{Layout, Placement, rank};

#[cfg(test)]
mod tests;
