//! The Cornus compute node: one partition's rows, locks and recovery.
