//! Names are bytes that anyone may have chosen. This keeps them from commanding a terminal.

use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Shows a name on one line, in a form that `printf %b` turns back into its bytes.
pub struct Escaped<'a>(pub &'a [u8]);

impl<'a> Escaped<'a> {
    pub fn local(path: &'a Path) -> Self {
        Self(path.as_os_str().as_bytes())
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            f.write_str(&harmless(&chunk.valid().replace('\\', r"\\")))?;
            chunk.invalid().iter().try_for_each(|byte| write!(f, r"\x{byte:02x}"))?;
        }
        Ok(())
    }
}

/// Control characters, and those that reverse the text around them.
fn is_harmful(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A message, which may quote names, with its control characters spelled out.
pub fn harmless(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\n' => out.push_str(r"\n"),
            '\t' => out.push_str(r"\t"),
            _ if is_harmful(character) => {
                for byte in character.encode_utf8(&mut [0; 4]).bytes() {
                    out.push_str(&format!(r"\x{byte:02x}"));
                }
            }
            _ => out.push(character),
        }
    }
    out
}

/// The same value as the compact `json`. JSON itself only demands escapes below U+0020.
pub fn harmless_json(json: &str) -> String {
    let mut out = String::with_capacity(json.len());
    for character in json.chars() {
        if is_harmful(character) {
            out.push_str(&format!(r"\u{:04x}", u32::from(character)));
        } else {
            out.push(character);
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_shown_without_control_characters_and_without_loss() {
        let name = b"caf\xc3\xa9 \x1b[2J\n\\n\xff\xc2\x9b\xe2\x80\xae";
        assert_eq!(Escaped(name).to_string(), r"café \x1b[2J\n\\n\xff\xc2\x9b\xe2\x80\xae");
    }

    #[test]
    fn json_keeps_its_value() {
        let value = serde_json::json!({ "name": "\u{7f}\u{9b}\u{1b}\u{202e}é" });
        let shown = harmless_json(&value.to_string());
        assert!(!shown.chars().any(is_harmful));
        assert_eq!(serde_json::from_str::<serde_json::Value>(&shown).unwrap(), value);
    }
}
