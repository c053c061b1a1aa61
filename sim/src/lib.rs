//! Model checks and whole-cluster simulation of Cornus.

#[cfg(test)]
mod model;
