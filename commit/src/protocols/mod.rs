//! The registry. `docs/adding-a-protocol.md` says how to add a line to it.

use crate::Protocol;

macro_rules! register {
    ($($constant:ident in $file:ident,)*) => {
        $(mod $file;)*

        impl Protocol {
            $(pub const $constant: Self = Self::define(&$file::DEFINITION);)*

            /// In the order of their codes.
            pub const ALL: &[Self] = &[$(Self::$constant),*];
        }
    };
}

register! {
    TWO_PC in two_pc,
    CORNUS in cornus,
    CORNUS_FORWARD in cornus_forward,
    CORNUS_BROADCAST in cornus_broadcast,
    TWO_PC_COLOCATED in two_pc_colocated,
    CORNUS_COLOCATED in cornus_colocated,
    PAXOS_COMMIT in paxos_commit,
    COORDINATOR_LOG in coordinator_log,
    DIRECT in direct,
    DIRECT_COLOCATED in direct_colocated,
    THREE_PC in three_pc,
    IMPLICIT_YES in implicit_yes,
    PARALLEL_COMMIT in parallel_commit,
    EASY_COMMIT in easy_commit,
    ORDERED in ordered,
    MDCC_FAST in mdcc_fast,
}
