//! Generates the gRPC types with protox, so that building needs no `protoc`.

use std::path::Path;

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = ["access", "admin", "doctor", "locks", "peer", "queues", "services", "session"];
    let files = protox::compile(files.map(|name| format!("betroth/v1/{name}.proto")), ["proto"])?;
    let path = Path::new(&std::env::var("OUT_DIR")?).join("descriptors.bin");
    std::fs::write(path, files.encode_to_vec())?;
    tonic_prost_build::configure()
        .boxed(".betroth.v1.QueueAnswer.kind.queue")
        .compile_fds(files)?;
    Ok(())
}
