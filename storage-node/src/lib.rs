//! The Cornus storage node: Raft groups and Paxos acceptors.
