//! Writes a file and reads it back: `cargo run -p gfs-client --example hello`.

use std::io::{self, Write};

use gfs_client::Config;
use gfs_client::blocking::Client;

fn main() -> io::Result<()> {
    let client = Client::connect(Config::from_env()?)?;

    let mut file = client.create("/hello.txt")?;
    file.write_all(b"hello, gfs\n")?;
    file.close()?;

    io::copy(&mut client.open("/hello.txt")?, &mut io::stdout())?;
    Ok(())
}
