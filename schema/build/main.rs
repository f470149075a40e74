//! Makes Rust from compiled.bin: the stock Cap'n Proto readers and builders, and on top of them a
//! plain owned type for each struct, so that the rest of gfs never handles the former.
#![allow(clippy::disallowed_methods)]

mod field;
mod plain;

use std::error::Error;
use std::path::PathBuf;

use capnpc::codegen::{CodeGenerationCommand, GeneratorContext};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=compiled.bin");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    let compiled = std::fs::read("compiled.bin")?;
    CodeGenerationCommand::new().output_directory(&out).run(compiled.as_slice())?;

    let message = capnp::serialize::read_message(compiled.as_slice(), Default::default())?;
    let context = GeneratorContext::new(&message)?;
    std::fs::write(out.join("modules.rs"), plain::modules(&context)?)?;
    Ok(())
}
