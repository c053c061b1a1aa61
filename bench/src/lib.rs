//! Local clusters, workloads, experiments and reports for Cornus.
