//! The write-ahead log, Raft groups and Paxos roles of Cornus.
