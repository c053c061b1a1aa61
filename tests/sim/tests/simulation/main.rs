//! The real nodes on virtual time: a fixed batch of seeds, and scenarios that place one fault exactly.

mod catching_up;
mod clocks;
mod copies;
mod failure_tables;
mod fast_path;
mod full_disks;
mod impostors;
mod in_line;
mod large_calls;
mod long_work;
mod membership;
mod named_keys;
mod nearest;
mod one_request;
mod ownership;
mod readiness;
mod round_trips;
mod seeds;
mod slow_links;
mod storage;
mod support;
mod taking_turns;
mod transactions;
