//! A digest of the whole state, by which masters check that they have applied the log alike.

use std::hash::Hasher;

use gfs_schema::Message;

use super::{State, keys, replies};
use crate::table::Table;

/// The keys that are digested before other tasks get a turn.
const SLICE_KEYS: usize = 4096;

/// The state as it was at one position. Any thread may digest it.
pub struct Image(Table);

impl State {
    /// It copies only the changes that no checkpoint holds yet.
    pub fn image(&self) -> Image {
        let mut table = self.table.clone();
        // The stored one is as old as this master's own last checkpoint.
        table.put(keys::SUMMARY, &self.summary().encode());
        Image(table)
    }
}

impl Image {
    /// It leaves out the wording of remembered errors, which may differ between releases.
    pub async fn digest(&self) -> u64 {
        // The digest detects bugs and not attacks, so CRC32C of the keys and of the values is enough.
        let [mut of_keys, mut of_values] = [(); 2].map(|()| crc32c::Crc32cHasher::default());
        for (count, (key, value)) in self.0.from(&[]).enumerate() {
            let wordless = (key[0] == keys::REPLIES).then(|| replies::without_wording(value));
            let value = wordless.as_deref().unwrap_or(value);
            for (hasher, bytes) in [(&mut of_keys, &key[..]), (&mut of_values, value)] {
                hasher.write(&(bytes.len() as u64).to_le_bytes());
                hasher.write(bytes);
            }
            if count % SLICE_KEYS == 0 {
                gfs_host::yield_now().await;
            }
        }
        of_keys.finish() << 32 | of_values.finish()
    }
}
