//! Running tests in a process of their own, for those that limit, count or end it.

use std::process::{Command, Output};

const IN_CHILD: &str = "GFS_HOST_TEST_CHILD";

/// This test binary, started by a shell after the commands in `setup`.
pub fn command(setup: &str) -> Command {
    let mut command = Command::new("sh");
    command.arg("-ec").arg(format!("{setup}\nexec \"$0\" \"$@\""));
    command.arg(std::env::current_exe().unwrap());
    command
}

/// Runs the calling test again by `command` and returns its output. There it runs `body` instead.
pub fn rerun(mut command: Command, body: impl FnOnce()) -> Option<Output> {
    if std::env::var_os(IN_CHILD).is_some() {
        body();
        return None;
    }
    let test = std::thread::current().name().expect("a test's thread has its name").to_owned();
    Some(command.env(IN_CHILD, "1").args(["--exact", &test]).output().unwrap())
}

pub fn assert_passed(output: &Output) {
    let text = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !text.contains("ok. 0 passed"), "{text}");
}

/// Runs `body` in a child that the shell commands in `setup` have prepared.
pub fn isolated(setup: &str, body: impl FnOnce()) {
    if let Some(output) = rerun(command(setup), body) {
        assert_passed(&output);
    }
}

pub fn open_descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}
