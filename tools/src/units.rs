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

/// Shows a duration in whole seconds.
pub fn show_duration(milliseconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(milliseconds / 1000)).to_string()
}

/// In RFC 3339 form and UTC, to the second.
pub fn show_time(time: SystemTime) -> String {
    rfc3339(time, false)
}

/// As [`show_time`], with nine more digits unless they are all 0. JSON has this form.
pub fn show_exact_time(time: SystemTime) -> String {
    rfc3339(time, true)
}

fn rfc3339(time: SystemTime, is_exact: bool) -> String {
    let nanoseconds = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    let Ok(time) = time::OffsetDateTime::from_unix_timestamp_nanos(nanoseconds) else {
        // The form has no room for such a year.
        return format!("@{}", nanoseconds.div_euclid(1_000_000_000));
    };
    let (hour, minute, second, rest) = time.to_hms_nano();
    let fraction = if is_exact && rest > 0 { format!(".{rest:09}") } else { String::new() };
    format!("{}T{hour:02}:{minute:02}:{second:02}{fraction}Z", time.date())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_before_1970_and_parts_of_a_second_are_shown() {
        let (epoch, span) = (SystemTime::UNIX_EPOCH, Duration::new(86_400, 5));
        assert_eq!(show_exact_time(epoch + span), "1970-01-02T00:00:00.000000005Z");
        assert_eq!(show_exact_time(epoch - span), "1969-12-30T23:59:59.999999995Z");
        assert_eq!(show_time(epoch - span), "1969-12-30T23:59:59Z");
        assert_eq!(show_exact_time(epoch), "1970-01-01T00:00:00Z");
    }

    #[test]
    fn a_chunk_size_in_decimal_units_is_refused_unless_it_is_aligned() {
        assert_eq!(parse_chunk_size("64MiB"), Ok(64 << 20));
        for refused in ["1MB", "0", "512MiB"] {
            assert!(parse_chunk_size(refused).is_err(), "{refused}");
        }
    }
}
