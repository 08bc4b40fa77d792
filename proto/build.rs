//! Generates the gRPC code with protox, so that building needs no protoc.

const FILES: [&str; 2] = ["keyfold/v1/kms.proto", "keyfold/v1/key_service.proto"];
/// These get the `Debug` in lib.rs, which shows no field.
const CARRY_SECRETS: [&str; 6] =
    ["EncryptRequest", "PlaintextResponse", "DataKeyResponse", "StreamRequest", "StreamResponse", "ExecuteResponse"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=keyfold");
    tonic_prost_build::configure()
        .btree_map(".")
        .enum_attribute(".keyfold.v1.ManageResponse.answer", "#[allow(clippy::large_enum_variant)]")
        .bytes(".keyfold.v1.StreamRequest.data")
        .bytes(".keyfold.v1.StreamResponse.data")
        .skip_debug(CARRY_SECRETS.map(|message| format!(".keyfold.v1.{message}")))
        .compile_fds(protox::compile(FILES, ["."])?)?;
    Ok(())
}
