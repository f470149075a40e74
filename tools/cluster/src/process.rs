//! Child processes that cannot outlive their owner.

use std::convert::Infallible;
use std::fs::OpenOptions;
use std::io::{self, BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use gfs_host::Logged;
use rustix::process::{self, Pid, Signal};

/// How long a server may take to recover its folders.
const START_LIMIT: Duration = Duration::from_secs(300);
const LOG_LINES_QUOTED: usize = 5;

/// A child that is killed when this is dropped, or when this process dies in any way.
#[derive(Debug)]
pub struct Process {
    pub child: Child,
    /// The kernel kills the child when the *thread* that forked it ends, so each child has a thread
    /// of its own, which waits for this to be dropped.
    _parent_thread: mpsc::Sender<Infallible>,
}

impl Process {
    pub fn spawn(mut command: Command) -> io::Result<Self> {
        die_with_parent(&mut command);
        let (spawned, child) = mpsc::channel();
        let (_parent_thread, dropped) = mpsc::channel();
        std::thread::Builder::new().name("parent".into()).spawn(move || {
            let child = command.spawn();
            // The command holds the child's ends of any pipes, which must be closed here.
            drop(command);
            spawned.send(child).expect("the caller waits for the child");
            let Err(mpsc::RecvError) = dropped.recv();
        })?;
        Ok(Self { child: child.recv().map_err(io::Error::other)??, _parent_thread })
    }

    /// Does nothing if the child has ended, as its id may belong to another process by now.
    pub fn signal(&mut self, signal: Signal) {
        if self.ended().is_none() {
            process::kill_process(Pid::from_child(&self.child), signal)
                .or_warn("cannot signal a child");
        }
    }

    pub fn ended(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait();
        status.as_ref().or_warn("cannot ask whether a child has ended");
        status.unwrap_or_default()
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.child.wait().or_warn("cannot wait for a child");
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    let parent = process::getpid();
    let ask = move || {
        process::set_parent_process_death_signal(Some(Signal::KILL))?;
        if process::getppid() == Some(parent) { Ok(()) } else { Err(io::ErrorKind::Other.into()) }
    };
    // SAFETY: between fork and exec the closure makes two system calls, and neither allocates nor
    // takes a lock.
    unsafe { command.pre_exec(ask) };
}

/// A `gfs master` or `gfs chunkserver` that logs to a file.
#[derive(Debug)]
pub struct ServerProcess {
    pub process: Process,
    log: PathBuf,
    /// The length that earlier runs left.
    log_start: u64,
    announcement: mpsc::Receiver<String>,
}

impl ServerProcess {
    pub fn spawn(mut command: Command, log: &Path) -> Result<Self> {
        let file = OpenOptions::new().create(true).append(true).open(log);
        let file = file.with_context(|| log.display().to_string())?;
        let log_start = file.metadata()?.len();
        // In a group of its own, Ctrl-C at the terminal reaches the owner and not the server.
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(file).process_group(0);
        let program = command.get_program().display().to_string();
        let mut process = Process::spawn(command).context(program)?;
        let output = process.child.stdout.take().expect("it was piped");
        let (announce, announcement) = mpsc::channel();
        std::thread::Builder::new().name("announcement".into()).spawn(move || {
            for line in BufReader::new(output).lines().map_while(Result::ok) {
                announce.send(line).or_debug("nobody waits for a server's output");
            }
        })?;
        Ok(Self { process, log: log.into(), log_start, announcement })
    }

    /// Waits for the line that a server prints once it listens. Call it once.
    pub fn wait_until_listening(&mut self) -> Result<()> {
        if self.announcement.recv_timeout(START_LIMIT).is_err() {
            self.process.kill();
            bail!("a server did not start. {}", self.log_tail());
        }
        Ok(())
    }

    /// The end of what this run has logged, for an error message.
    pub fn log_tail(&self) -> String {
        let log = std::fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(log.get(self.log_start as usize..).unwrap_or(&log));
        let lines: Vec<&str> = log.lines().collect();
        let last = &lines[lines.len().saturating_sub(LOG_LINES_QUOTED)..];
        format!("{} ends with: {}", self.log.display(), last.join(" | "))
    }
}
