//! The `rangekv` command.

fn main() -> std::process::ExitCode {
    rangekv_cli::run(std::env::args_os().collect()).into()
}
