//! Sizes, durations and times, as people type and read them.

use std::time::{Duration, SystemTime};

use bytesize::ByteSize;
use gfs_schema::limits::{CHUNK_BYTES_MAX, CHUNK_BYTES_MIN};
pub use gfs_settings::{parse_duration, parse_interval, parse_size};

pub fn parse_chunk_size(text: &str) -> Result<u64, String> {
    let bytes = parse_size(text)?;
    if (CHUNK_BYTES_MIN..=CHUNK_BYTES_MAX).contains(&bytes) && bytes.is_multiple_of(CHUNK_BYTES_MIN)
    {
        return Ok(bytes);
    }
    let (min, max) = (CHUNK_BYTES_MIN >> 10, CHUNK_BYTES_MAX >> 20);
    Err(format!("a chunk size is a multiple of {min}KiB up to {max}MiB, such as 64MiB"))
}

pub fn show_size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// To the second.
pub fn show_duration(milliseconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(milliseconds / 1000)).to_string()
}

/// In RFC 3339 form and UTC, to the second.
pub fn show_time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_size_in_decimal_units_is_refused_unless_it_is_aligned() {
        assert_eq!(parse_chunk_size("64MiB"), Ok(64 << 20));
        for refused in ["1MB", "0", "512MiB"] {
            assert!(parse_chunk_size(refused).is_err(), "{refused}");
        }
    }
}
