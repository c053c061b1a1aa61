//! Whole-system tests: real `cornus` processes on loopback, a module for each topic. They are one
//! binary because linking is slow.
// Real processes run on real time.
#![allow(clippy::disallowed_methods)]

mod support;
mod transfers;

mod arguments;
mod backup;
mod bench;
mod chaos;
mod compare;
mod conformance;
mod experiment;
mod external_stores;
mod fixtures;
mod from_outside;
#[cfg(target_os = "linux")]
mod hosts;
mod keys_and_values;
mod lifecycle;
mod limits;
mod membership;
mod named_keys;
mod namesakes;
mod observing;
#[cfg(target_os = "linux")]
mod open_files;
mod piped;
mod python;
mod recovery;
mod repeated_calls;
mod results;
mod round_trips;
mod security;
mod storage_faults;
mod storage_service;
mod transactions;
