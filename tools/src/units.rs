//! Sizes, durations and times, as people type and read them.

use std::time::{Duration, SystemTime};

use bytesize::ByteSize;
use gfs_schema::limits::{CHUNK_BYTES_MAX, CHUNK_BYTES_MIN, FILE_BYTES_MAX};

pub fn parse_size(text: &str) -> Result<u64, String> {
    match text.parse::<ByteSize>() {
        Ok(ByteSize(bytes)) if bytes <= FILE_BYTES_MAX => Ok(bytes),
        Ok(_) => Err(format!("the largest size is {FILE_BYTES_MAX} bytes")),
        Err(_) => Err("expected a number of bytes, such as 4096, 64MiB or 10GB".into()),
    }
}

pub fn parse_chunk_size(text: &str) -> Result<u64, String> {
    let bytes = parse_size(text)?;
    if (CHUNK_BYTES_MIN..=CHUNK_BYTES_MAX).contains(&bytes) && bytes.is_multiple_of(CHUNK_BYTES_MIN)
    {
        return Ok(bytes);
    }
    let (min, max) = (CHUNK_BYTES_MIN >> 10, CHUNK_BYTES_MAX >> 20);
    Err(format!("a chunk size is a multiple of {min}KiB up to {max}MiB, such as 64MiB"))
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text)
        .map_err(|_| "expected a time, such as 500ms, 30s or 3days".into())
}

/// A duration that may not be zero.
pub fn parse_interval(text: &str) -> Result<Duration, String> {
    let interval = parse_duration(text)?;
    if interval < Duration::from_millis(1) { Err("the least is 1ms".into()) } else { Ok(interval) }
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
    fn plain_numbers_are_exact_up_to_the_largest_file() {
        assert_eq!(parse_size("9223372036854775807"), Ok(FILE_BYTES_MAX));
        assert_eq!(parse_size("9007199254740993"), Ok((1 << 53) + 1));
        for refused in ["9223372036854775808", "99999999999999999999999", "-1", "", "4 bananas"] {
            assert!(parse_size(refused).is_err(), "{refused}");
        }
    }

    #[test]
    fn a_chunk_size_in_decimal_units_is_refused_unless_it_is_aligned() {
        assert_eq!(parse_chunk_size("64MiB"), Ok(64 << 20));
        for refused in ["1MB", "0", "512MiB"] {
            assert!(parse_chunk_size(refused).is_err(), "{refused}");
        }
    }
}
