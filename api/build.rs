//! Generates the gRPC types with protox, so that building needs no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = [
        "betroth/v1/session.proto",
        "betroth/v1/admin.proto",
        "betroth/v1/peer.proto",
        "betroth/v1/locks.proto",
    ];
    tonic_prost_build::configure().compile_fds(protox::compile(files, ["proto"])?)?;
    Ok(())
}
