//! Generates the gRPC code with a compiler written in Rust, so that a build needs no `protoc`.

use std::{env, error::Error, fs, path::Path};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=gmu");
    let descriptors = protox::compile(["gmu/v1/store.proto"], ["."])?;
    fs::write(Path::new(&env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure()
        .build_transport(false)
        .codec_path("crate::codec::Codec")
        .bytes(".gmu.v1.Stored.value")
        .compile_fds(descriptors)?;
    tonic_prost_build::configure()
        .build_transport(false)
        .codec_path("crate::codec::Codec")
        .bytes(".")
        .compile_fds(protox::compile(
            ["gmu/peer/v1/peer.proto", "gmu/peer/v1/bus.proto", "gmu/backup/v1/backup.proto"],
            ["."],
        )?)?;
    Ok(())
}
