//! A TOML file of plain keys, each of which remembers its line.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};

#[derive(Debug, Default)]
pub struct File {
    path: PathBuf,
    /// The settings, in the order of their lines.
    pub settings: Vec<Setting>,
}

#[derive(Debug)]
pub struct Setting {
    pub key: String,
    /// Each value as it would be typed after a flag. Only a list has none, or several.
    pub values: Vec<String>,
    line: usize,
}

impl File {
    pub fn read(path: &Path) -> Result<Self, String> {
        Self::parse(path, &crate::read_text(path)?)
    }

    pub fn parse(path: &Path, text: &str) -> Result<Self, String> {
        let line_at =
            |offset: usize| 1 + text.bytes().take(offset).filter(|&it| it == b'\n').count();
        let fault = |line, why: &dyn Display| format!("{}: line {line}: {why}", path.display());
        // The parser's own display quotes the line, which is a secret if this is a credential.
        let table = DeTable::parse(text).map_err(|error| {
            let line = line_at(error.span().map_or(0, |span| span.start));
            let hint = hint(text.lines().nth(line - 1).unwrap_or_default());
            fault(line, &format_args!("{}{hint}", error.message()))
        })?;
        let mut settings = Vec::new();
        for (key, value) in table.get_ref() {
            let (line, key) = (line_at(key.span().start), key.get_ref().to_string());
            let values = match value.get_ref() {
                DeValue::Array(items) => items.iter().map(|item| plain(item.get_ref())).collect(),
                single => plain(single).map(|text| vec![text]),
            };
            let why =
                format_args!("`{key}` is not a plain value or list; this file has no sections");
            let values = values.ok_or_else(|| fault(line, &why))?;
            settings.push(Setting { key, values, line });
        }
        settings.sort_by_key(|setting| setting.line);
        Ok(Self { path: path.into(), settings })
    }

    pub fn get(&self, key: &str) -> Option<&Setting> {
        self.settings.iter().find(|setting| setting.key == key)
    }

    /// Refuses the first key that is not among `known`, and names the nearest that is.
    pub fn check_keys(&self, known: &[impl AsRef<str>]) -> Result<(), String> {
        let known = || known.iter().map(AsRef::as_ref);
        let mut strangers = self.settings.iter().filter(|it| known().all(|key| key != it.key));
        let Some(stranger) = strangers.next() else { return Ok(()) };
        let likeness = |key: &&str| strsim::jaro_winkler(&stranger.key.to_lowercase(), key);
        let nearest =
            known().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default();
        Err(self.fault(stranger, format_args!("no such key; the nearest is `{nearest}`")))
    }

    pub fn fault(&self, setting: &Setting, why: impl Display) -> String {
        self.about(format_args!("line {}: `{}`: {why}", setting.line, setting.key))
    }

    pub fn about(&self, why: impl Display) -> String {
        format!("{}: {why}", self.path.display())
    }

    /// A relative path in a file starts at the file's folder.
    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }
}

fn plain(value: &DeValue<'_>) -> Option<String> {
    Some(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => {
            i128::from_str_radix(number.as_str(), number.radix()).ok()?.to_string()
        }
        DeValue::Float(number) => number.as_str().into(),
        DeValue::Boolean(truth) => truth.to_string(),
        DeValue::Datetime(_) | DeValue::Array(_) | DeValue::Table(_) => return None,
    })
}

fn hint(line: &str) -> &'static str {
    if line.contains(['“', '”', '‘', '’']) {
        "; use straight quotes"
    } else if line.contains('\u{a0}') {
        "; it holds a no-break space"
    } else if line.starts_with("-----BEGIN") {
        "; this is a credential, which goes after --credential"
    } else if line.contains('=') && !line.contains(['"', '\'']) {
        "; text goes in quotes, as in key = \"64MiB\""
    } else {
        ""
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<File, String> {
        File::parse(Path::new("etc/m.toml"), text)
    }

    #[test]
    fn values_come_as_they_would_be_typed() {
        let file = parse("z = ['a', 1_000]\n\nb = true\nc = 0x10").unwrap();
        let values: Vec<_> = file.settings.iter().map(|it| it.values.join("|")).collect();
        assert_eq!(values, ["a|1000", "true", "16"]);
        assert_eq!(file.resolve("m.pem"), Path::new("etc/m.pem"));
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let unknown = parse("dir = 'x'\n\nDead-After = '1s'").unwrap();
        assert_eq!(
            unknown.check_keys(&["dir", "dead_after", "deadline"]).unwrap_err(),
            "etc/m.toml: line 3: `Dead-After`: no such key; the nearest is `dead_after`"
        );
        for (text, phrase) in [
            ("a = 1\nb = 64MiB", "text goes in quotes"),
            ("a = 1\nb = “x”", "straight quotes"),
            ("a = 1\n[master]\nb = 1", "no sections"),
            ("a = 1\na = 2", "duplicate"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.contains("line 2: ") && error.contains(phrase), "{error}");
        }
    }
}
