//! Appends 1,000 numbered records to /queue: `cargo run -p gfs-client --example producer -- ID`.
//!
//! Run several at once with different ids. Run one again with the same id, as after a crash, and
//! the consumer drops what it sends twice.

use gfs_client::records::Writer;
use gfs_client::{Client, Config, OpenOptions};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let id = std::env::args().nth(1).map_or(Ok(1), |id| id.parse())?;
    // Any executor will do.
    Ok(futures::executor::block_on(produce(id))?)
}

async fn produce(id: u64) -> gfs_client::Result<()> {
    let client = Client::connect(Config::from_env()?).await?;
    let file = client.open_with("/queue", OpenOptions::new().create(true)).await?;
    let mut writer = Writer::new(file, id, 0);
    for number in 0..1000 {
        writer.start_append(format!("event {number}").as_bytes()).await?;
    }
    writer.close().await?;
    println!("producer {id}: 1000 records are durable");
    Ok(())
}
