//! The `gfs` binary.

fn main() -> std::process::ExitCode {
    gfs_tools::main(std::env::args_os())
}
