//! Small text files, however an editor saved them.
// Config files are read once, before there is a host, so this uses the standard library's files.
#![allow(clippy::disallowed_types)]

use std::fs::File;
use std::io::Read;
use std::path::Path;

const BYTES_MAX: u64 = 1 << 20;

/// Takes UTF-8 and UTF-16, with or without a byte order mark, and any line ending.
pub fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(BYTES_MAX + 1).read_to_end(&mut bytes));
    let text = match read {
        Ok(length) if length as u64 > BYTES_MAX => Err("it is larger than 1 MiB".into()),
        Ok(_) => decode(&bytes),
        Err(error) => Err(error.to_string()),
    };
    text.map_err(|why| format!("{}: {why}", path.display()))
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("it is in UTF-32: save it as UTF-8".into());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let sound = &bytes[..error.utf8_error().valid_up_to()];
            let line = 1 + sound.iter().filter(|&&byte| byte == b'\n').count();
            format!("line {line} is not UTF-8: save the file as UTF-8")
        })?,
    };
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).ok().filter(|_| rest.is_empty());
    text.ok_or_else(|| "it is neither UTF-8 nor whole UTF-16: save it as UTF-8".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_that_windows_saves_a_file_reads_the_same() {
        for mark in ["", "\u{feff}"] {
            let saved = format!("{mark}rack = 'é'\r\n# two\r\n");
            let wide = |bytes: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(bytes).collect();
            for bytes in
                [saved.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
            {
                assert_eq!(decode(&bytes).unwrap(), "rack = 'é'\n# two\n");
            }
        }
    }

    #[test]
    fn another_encoding_is_named_with_its_line() {
        assert!(decode(b"a = 1\n# caf\xe9\n").unwrap_err().starts_with("line 2 is not UTF-8"));
    }
}
