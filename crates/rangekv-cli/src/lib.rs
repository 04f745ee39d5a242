//! The `rangekv` command: arguments, file formats, progress and output around the library.

mod args;
mod clock;
mod commands;
mod coverage;
mod damage;
mod draft;
mod error;
mod escape;
mod import;
mod json;
mod metrics;
mod output;
mod platform;
mod progress;
mod record;
mod replicate;
mod secret;
mod signals;
mod stop;

use std::ffi::OsString;

use clap::Parser;

use crate::commands::Cli;
use crate::error::EXIT_ERROR;

/// Runs the command line `args`, which starts with the program's name, and gives its exit code. It
/// takes over the process's signals and logging, so the process must end afterwards.
#[doc(hidden)]
pub fn run(args: Vec<OsString>) -> u8 {
    platform::run(move || run_here(args))
}

fn run_here(args: Vec<OsString>) -> u8 {
    let cli = match Cli::try_parse_from(args) {
        Ok(cli) => cli,
        // A usage error repeats what was typed, so it is escaped like any other error.
        Err(usage) if usage.use_stderr() => {
            output::note(usage.render().to_string().trim_end());
            return EXIT_ERROR;
        }
        Err(help) => help.exit(),
    };
    output::start_logging(cli.globals.verbose, cli.command.logs_json());
    let outcome = stop::prepare().and_then(|()| cli.command.run(&cli.globals));
    // A request to stop may have taken the draft away, and that is no error to report.
    match stop::put_off(|| outcome) {
        Ok(outcome) => outcome.into(),
        Err(error) if error.is_closed_pipe() => 0,
        Err(error) => {
            output::report(&error);
            EXIT_ERROR
        }
    }
}
