//! The real nodes on virtual time: a fixed batch of seeds, and scenarios that place one fault exactly.

mod failure_tables;
mod ownership;
mod round_trips;
mod seeds;
mod storage;
mod support;
mod transactions;
