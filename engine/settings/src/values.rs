//! Sizes, durations, switches and addresses.

use std::net::Ipv6Addr;
use std::time::Duration;

use bytesize::ByteSize;

const SIZE_MAX: u64 = i64::MAX as u64;

pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    match text.parse::<ByteSize>() {
        // The library takes `1M` for a million, and `truncate` and `dd` take it for more.
        Ok(_) if text.ends_with(|last| "KMGTPEkmgtpe".contains(last)) => {
            Err(format!("write {text}iB for powers of 1,024, or {text}B for powers of 1,000"))
        }
        Ok(ByteSize(bytes)) if bytes <= SIZE_MAX => Ok(bytes),
        Ok(_) => Err(format!("the largest size is {SIZE_MAX} bytes")),
        Err(_) => Err("expected a number of bytes, such as 4096, 64MiB or 10GB".into()),
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    // The library takes `M` for months, which nobody who writes `5M` means.
    humantime::parse_duration(&text.trim().to_lowercase())
        .map_err(|_| "expected a time with its unit, such as 500ms, 30s or 3days".into())
}

/// A duration that may not be zero.
pub fn parse_interval(text: &str) -> Result<Duration, String> {
    let interval = parse_duration(text)?;
    if interval < Duration::from_millis(1) { Err("the least is 1ms".into()) } else { Ok(interval) }
}

pub fn parse_switch(text: &str) -> Result<bool, String> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("expected true or false".into()),
    }
}

/// `host:port`, where the host is a name, an IPv4 address or a bracketed IPv6 one.
pub fn parse_address(text: &str) -> Result<String, String> {
    let is_host = |host: &str| match host.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
        Some(inside) => inside.split('%').next().is_some_and(|it| it.parse::<Ipv6Addr>().is_ok()),
        None => {
            !host.is_empty() && host.chars().all(|it| it.is_alphanumeric() || "._-*".contains(it))
        }
    };
    match text.trim().rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok() => {
            Ok(text.trim().into())
        }
        _ => Err("expected host:port, such as 127.0.0.1:7700, store-1:7700 or [::1]:7700".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_numbers_are_exact_up_to_the_largest_file() {
        assert_eq!(parse_size("9223372036854775807"), Ok(SIZE_MAX));
        assert_eq!(parse_size("9007199254740993"), Ok((1 << 53) + 1));
        for refused in ["9223372036854775808", "99999999999999999999999", "-1", "", "4 bananas"] {
            assert!(parse_size(refused).is_err(), "{refused}");
        }
    }

    #[test]
    fn a_unit_that_could_be_binary_or_decimal_is_refused() {
        for text in ["1M", "64 k", "1.5G "] {
            assert!(parse_size(text).unwrap_err().contains("iB for powers of 1,024"), "{text}");
        }
        assert_eq!(parse_size("1MB"), Ok(1_000_000));
    }

    #[test]
    fn sizes_and_durations_read_as_people_type_them() {
        for text in ["64MiB", "64 MiB", " 64mib ", "64Mi", "0.0625GiB"] {
            assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
        }
        for text in ["90s", "90 seconds", "1m30s", "1 min 30 sec", "1.5m", "1M 30S"] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        assert!(parse_duration("90").unwrap_err().contains("unit"));
    }

    #[test]
    fn an_ipv6_address_needs_its_brackets() {
        for good in ["[::1]:1", "[fe80::1%2]:1", "store-1.example:7700", "10.0.0.1:0"] {
            assert_eq!(parse_address(good).as_deref(), Ok(good));
        }
        for bad in ["::1:7700", "fd00::1", "host", ":1", "http://host:1", "a b:1", "host:70000"] {
            assert!(parse_address(bad).is_err(), "{bad}");
        }
    }
}
