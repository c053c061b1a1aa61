//! Model checks and whole-cluster simulation of Cornus.
