//! Writes the request log to a ring of files, on a thread that nothing waits for.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use gfs_wire::requests::RequestLog;

use crate::trace::files::{log_files, name_of, number_of};

const INTERVAL: Duration = Duration::from_millis(100);
/// The oldest of this many goes at once.
const FILES: u64 = 8;

struct Ring {
    dir: PathBuf,
    bytes_max: u64,
    /// The file that is being written, with its length.
    current: Option<(File, u64)>,
}

impl Ring {
    fn write(&mut self, lines: &[u8]) -> io::Result<()> {
        let (file_bytes, bytes) = (self.bytes_max / FILES, lines.len() as u64);
        // After a failure the file may end in half a line, so nothing more is added to it.
        let (mut file, length) = match self.current.take() {
            Some((file, length)) if length + bytes <= file_bytes => (file, length),
            _ => (self.begin_file(file_bytes.max(bytes))?, 0),
        };
        file.write_all(lines)?;
        self.current = Some((file, length + bytes));
        Ok(())
    }

    /// Makes room for a file of this size first.
    fn begin_file(&self, bytes: u64) -> io::Result<File> {
        let mut room =
            self.bytes_max.checked_sub(bytes).ok_or(io::ErrorKind::FileTooLarge).map(Some)?;
        fs::create_dir_all(&self.dir)?;
        let files = log_files(&self.dir)?;
        for path in files.iter().rev() {
            let length = path.metadata()?.len();
            room = room.and_then(|room| room.checked_sub(length));
            if room.is_none() || length == 0 {
                fs::remove_file(path)?;
            }
        }
        let number = files.last().and_then(|path| number_of(path)).map_or(1, |last| last + 1);
        // Others may not read the log, because it names users' files.
        File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(self.dir.join(name_of(number)))
    }
}

pub fn keep_writing(log: Arc<RequestLog>, dir: PathBuf, bytes_max: u64) -> io::Result<()> {
    let (mut ring, mut is_failing) = (Ring { dir, bytes_max, current: None }, false);
    let mut blocks = log.take_unwritten();
    let write = move || {
        loop {
            for lines in blocks {
                let outcome = ring.write(&lines);
                if let Err(error) = &outcome {
                    log.count_dropped(lines.iter().filter(|&&byte| byte == b'\n').count() as u64);
                    if !is_failing {
                        tracing::warn!(event = "request_log_failed", dir = ?ring.dir, %error, "dropping its lines");
                    }
                }
                is_failing = outcome.is_err();
            }
            std::thread::sleep(INTERVAL);
            blocks = log.take_unwritten();
        }
    };
    std::thread::Builder::new().name("request-log".into()).spawn(write).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_folder_never_passes_its_limit_and_keeps_the_latest_lines_across_restarts() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("notes.txt"), "not ours").unwrap();
        let mut ring = Ring { dir: dir.path().into(), bytes_max: 8000, current: None };
        for number in 0..3000 {
            ring.current.take_if(|_| number % 700 == 0);
            ring.write(format!("{number:09}\n").as_bytes()).unwrap();
            let files = log_files(dir.path()).unwrap();
            let kept: String = files.iter().map(|path| fs::read_to_string(path).unwrap()).collect();
            let numbers: Vec<usize> = kept.lines().map(|line| line.parse().unwrap()).collect();
            assert!(kept.len() <= 8000 && numbers.len() > number.min(600));
            assert!(numbers.iter().copied().eq(number + 1 - numbers.len()..=number));
        }
        assert!(dir.path().join("notes.txt").exists());
    }
}
