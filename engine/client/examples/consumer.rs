//! Prints the records of /queue as they arrive: `cargo run -p gfs-client --example consumer`.

use std::io::{self, Write};

use gfs_client::blocking::Client;
use gfs_client::records::Reader;
use gfs_client::{Config, OpenOptions};

fn main() -> io::Result<()> {
    let client = Client::connect(Config::from_env()?)?;
    let file = client.open_with("/queue", OpenOptions::new().create(true))?;
    let mut reader = Reader::new(file.as_async().clone(), 0);
    loop {
        let record = reader.blocking_follow()?;
        let text = String::from_utf8_lossy(&record.data);
        writeln!(io::stdout(), "{}: producer {}: {text}", record.offset, record.producer)?;
    }
}
