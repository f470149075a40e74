//! The files of a request log.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use gfs_wire::requests::Line;

use crate::failure::AtLocal;

/// Two of the longest paths, with every byte escaped.
const LINE_BYTES_MAX: u64 = 64 << 10;

pub fn name_of(number: u64) -> String {
    format!("requests-{number:010}.jsonl")
}

pub fn number_of(path: &Path) -> Option<u64> {
    path.file_name()?.to_str()?.strip_prefix("requests-")?.strip_suffix(".jsonl")?.parse().ok()
}

/// The log's files in `dir`, with the oldest first.
pub fn log_files(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files =
        fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(|path| number_of(path).is_some());
    files.sort();
    Ok(files)
}

/// Shows `visit` each line of these files, and of the logs anywhere in these folders. Returns the
/// number of lines that could not be read, such as one that a crash cut short.
pub fn scan(places: &[PathBuf], visit: &mut dyn FnMut(Line<'static>)) -> Result<u64> {
    let mut unreadable = 0;
    for place in places {
        fs::metadata(place).at(place)?;
        let entries = walkdir::WalkDir::new(place).sort_by_file_name().into_iter();
        let mut files = entries.collect::<Result<Vec<_>, _>>()?;
        files.retain(|it| {
            !it.path().is_dir() && (it.depth() == 0 || number_of(it.path()).is_some())
        });
        ensure!(!files.is_empty(), "{}: there is no request log in it", place.display());
        for file in files {
            match File::open(file.path()) {
                // Its server has removed the file since it was listed.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                opened => {
                    unreadable +=
                        opened.and_then(|it| parse(BufReader::new(it), visit)).at(file.path())?
                }
            }
        }
    }
    Ok(unreadable)
}

/// Returns the number of lines that could not be read.
pub fn parse(mut text: impl BufRead, visit: &mut dyn FnMut(Line<'static>)) -> io::Result<u64> {
    let (mut line, mut unreadable) = (Vec::new(), 0);
    while text.by_ref().take(LINE_BYTES_MAX).read_until(b'\n', &mut line)? > 0 {
        match serde_json::from_slice(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line)) {
            Ok(parsed) => visit(parsed),
            Err(_) => unreadable += u64::from(!line.trim_ascii().is_empty()),
        }
        line.clear();
    }
    Ok(unreadable)
}
