//! Generates the message types and gRPC stubs without `protoc`.

const FILES: [&str; 6] = [
    "cornus/log.proto",
    "cornus/txn.proto",
    "cornus/keys.proto",
    "cornus/consensus.proto",
    "cornus/stored.proto",
    "cornus/peer.proto",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=cornus");
    println!("cargo:rerun-if-changed=grpc");
    let mut builder = tonic_prost_build::configure().bytes(".").boxed(".cornus.v1.PartitionMarks.config");
    for ordered in ["TxnId", "Position", "Ballot", "Sweep"] {
        builder = builder.type_attribute(format!(".cornus.v1.{ordered}"), "#[derive(PartialOrd, Ord)]");
    }
    // The model checker hashes these, and prost leaves that out when a field is a list of messages.
    for hashed in [
        "LogDecisions",
        "InstancePage",
        "OpResult",
        "RedoPart",
        "Execute",
        "Executed",
        "Vote",
        "TxnMessage",
        "Checkpoint",
        "Standing",
    ] {
        builder = builder.type_attribute(format!(".cornus.v1.{hashed}"), "#[derive(Eq, Hash)]");
    }
    // Its `oneof` has them already.
    builder = builder.message_attribute(".cornus.v1.Operations", "#[derive(Eq, Hash)]");
    builder = builder.type_attribute(".cornus.v1.LineMessage", "#[derive(Eq, Hash)]");
    let mut compiler = protox::Compiler::new(["."])?;
    compiler.include_source_info(true).open_files(FILES)?.open_file("grpc/health.proto")?;
    let descriptors = std::path::Path::new(&std::env::var("OUT_DIR")?).join("descriptors.bin");
    std::fs::write(descriptors, compiler.encode_file_descriptor_set())?;
    builder.compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
