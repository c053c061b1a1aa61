//! Generates the message types and gRPC stubs without `protoc`.

const FILES: [&str; 5] =
    ["cornus/log.proto", "cornus/txn.proto", "cornus/consensus.proto", "cornus/stored.proto", "cornus/peer.proto"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=cornus");
    let mut builder = tonic_prost_build::configure().bytes(".");
    for ordered in ["TxnId", "Position", "Ballot", "Sweep"] {
        builder = builder.type_attribute(format!(".cornus.v1.{ordered}"), "#[derive(PartialOrd, Ord)]");
    }
    // The model checker hashes these, and prost leaves that out when a field is a list of messages.
    for hashed in ["LogDecisions", "InstancePage"] {
        builder = builder.type_attribute(format!(".cornus.v1.{hashed}"), "#[derive(Eq, Hash)]");
    }
    builder.compile_fds(protox::compile(FILES, ["."])?)?;
    Ok(())
}
