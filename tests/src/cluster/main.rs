//! `gfs`, for the real-process tests: Cargo only tells a test where its own package's binaries are.

fn main() -> std::process::ExitCode {
    gfs_tests::cluster::Confinement::apply_from_environment();
    gfs_tools::main(std::env::args_os())
}
