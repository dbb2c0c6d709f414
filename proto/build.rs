//! Generates the client and the two forms of the services, with no need for protoc.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const PROTOS: [&str; 2] = ["hmhybrid/v1/cache.proto", "hmhybrid/v1/archive.proto"];

fn main() -> Result<(), Box<dyn Error>> {
    for proto in PROTOS {
        println!("cargo::rerun-if-changed={proto}");
    }
    let descriptors = protox::compile(PROTOS, ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure().compile_fds(descriptors.clone())?;

    let served = out.join("served");
    fs::create_dir_all(&served)?;
    tonic_prost_build::configure()
        .out_dir(served)
        .build_client(false)
        .codec_path("crate::served::Codec")
        .extern_path(".hmhybrid.v1", "crate")
        .extern_path(".hmhybrid.v1.ReplyBatch", "crate::served::EncodedBatch")
        .compile_fds(descriptors)?;
    Ok(())
}
