//! The Lua scripts, each behind the same prelude.

use std::sync::LazyLock;

use redis::{Arg, Cmd, cmd};

pub(super) struct Script {
    source: &'static str,
    hash: String,
}

macro_rules! scripts {
    ($($name:ident = $file:literal,)*) => {
        $(pub(super) static $name: LazyLock<Script> = LazyLock::new(|| {
            Script::new(concat!(include_str!("scripts/prelude.lua"), include_str!(concat!("scripts/", $file))))
        });)*
        static ALL: &[&LazyLock<Script>] = &[$(&$name),*];
    };
}

scripts! {
    LOG_ONCE = "log_once.lua",
    LOG = "log.lua",
    READ = "read.lua",
    SCAN = "scan.lua",
    OWNER = "owner.lua",
    FENCE = "fence.lua",
    RENEW = "renew.lua",
    TRIM = "trim.lua",
    WRITE_BLOB = "write_blob.lua",
}

impl Script {
    fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }

    /// A call on the partition and the span whose states are at this key. The arguments follow.
    pub fn on(&self, states: &str) -> Cmd {
        let mut call = cmd("EVALSHA");
        call.arg(&self.hash).arg(1).arg(states);
        call
    }
}

/// The same call with the script's text, for a server that has not seen it. Unlike `SCRIPT LOAD`,
/// this needs only the one node of a Cluster to be up.
pub(super) fn with_source(call: &Cmd) -> Option<Cmd> {
    let mut arguments = call.args_iter().skip(1).filter_map(|argument| match argument {
        Arg::Simple(bytes) => Some(bytes),
        _ => None,
    });
    let hash = arguments.next()?;
    let mut full = cmd("EVAL");
    full.arg(ALL.iter().find(|script| script.hash.as_bytes() == hash)?.source);
    for argument in arguments {
        full.arg(argument);
    }
    Some(full)
}
