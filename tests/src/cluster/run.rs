//! Running one command, with its output kept in files so that it never blocks on a pipe.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{ChildStdin, Command, Stdio};

use gfs_cluster::Process;
use serde_json::Value;

use super::{Confinement, eventually};

#[must_use]
pub struct Run {
    command: Command,
    stdout: File,
    stderr: File,
}

impl Run {
    /// Runs `program` in `dir`, with the `words` between spaces as its arguments.
    pub fn new(program: &Path, dir: &Path, words: &str) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let mut command = Command::new(program);
        command.args(words.split_whitespace()).current_dir(dir).stdin(Stdio::piped());
        command.stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        command
            .env_remove("GFS_CONFIG")
            .env_remove("GFS_MASTER")
            .env_remove("GFS_LOG")
            .env_remove("GFS_CREDENTIAL");
        Self { command, stdout, stderr }
    }

    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.command.arg(arg);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn confined(mut self, confinement: Confinement) -> Self {
        confinement.impose_on(&mut self.command);
        self
    }

    pub fn input(mut self, bytes: impl AsRef<[u8]>) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes.as_ref()).and_then(|()| file.rewind()).unwrap();
        self.command.stdin(file);
        self
    }

    pub fn stdout(mut self, sink: impl Into<Stdio>) -> Self {
        self.command.stdout(sink);
        self
    }

    pub fn stderr(mut self, sink: impl Into<Stdio>) -> Self {
        self.command.stderr(sink);
        self
    }

    pub fn spawn(self) -> Running {
        let name = format!("gfs {:?}", self.command.get_args().collect::<Vec<_>>());
        let process = Process::spawn(self.command).unwrap();
        Running { process, name, stdout: self.stdout, stderr: self.stderr }
    }

    #[track_caller]
    pub fn finish(self) -> Finished {
        self.spawn().finish()
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    pub fn ok(self) -> Vec<u8> {
        self.finish().expect(0).stdout
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.ok()).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> Value {
        self.arg("--json").finish().expect(0).json()
    }

    /// The command must exit with `code`, and say each of `phrases` on standard error.
    #[track_caller]
    pub fn fails(self, code: i32, phrases: &[&str]) -> Finished {
        let finished = self.finish().expect(code);
        for phrase in phrases {
            let Finished { name, stderr, .. } = &finished;
            assert!(stderr.contains(phrase), "{name} did not say {phrase:?}, but: {stderr}");
        }
        finished
    }
}

/// It is killed when this is dropped.
pub struct Running {
    pub process: Process,
    name: String,
    stdout: File,
    stderr: File,
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.process.child.id()
    }

    pub fn stdin(&mut self) -> ChildStdin {
        self.process.child.stdin.take().expect("standard input is a pipe")
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> Vec<u8> {
        contents(&self.stdout)
    }

    pub fn stdout_bytes(&self) -> u64 {
        self.stdout.metadata().unwrap().len()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8(contents(&self.stderr)).expect("messages are UTF-8")
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        let end = self.process.ended();
        assert!(end.is_none(), "{} ended with {end:?}: {}", self.name, self.stderr());
    }

    /// Waits for a whole line that begins with `start`, and returns it.
    #[track_caller]
    pub fn wait_for_line(&mut self, start: &str) -> String {
        eventually(&format!("{} prints {start:?}", self.name), || {
            self.assert_running();
            let text = String::from_utf8(self.stdout()).unwrap();
            let mut lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
            lines.find(|line| line.starts_with(start)).map(String::from)
        })
    }

    /// Ends its input, and waits for it.
    #[track_caller]
    pub fn finish(mut self) -> Finished {
        drop(self.process.child.stdin.take());
        let end = eventually(&format!("{} ends", self.name), || self.process.ended());
        Finished { code: end.code(), stdout: self.stdout(), stderr: self.stderr(), name: self.name }
    }
}

pub struct Finished {
    /// `None` after a signal.
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
    name: String,
}

impl Finished {
    #[track_caller]
    pub fn expect(self, code: i32) -> Self {
        let start = String::from_utf8_lossy(&self.stdout[..self.stdout.len().min(2000)]);
        assert_eq!(self.code, Some(code), "{}: {}{start}", self.name, self.stderr);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).expect("the output is JSON")
    }
}

fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

/// A size from /proc/PID/status, such as `VmHWM`.
pub fn proc_status_bytes(pid: u32, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
    value.unwrap().trim_start_matches(':').trim().parse::<u64>().unwrap() << 10
}
