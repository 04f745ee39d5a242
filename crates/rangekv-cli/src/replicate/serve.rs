//! `rangekv serve`: one sync on standard input and output, or any number over TCP until a signal.

use std::io::{self, IsTerminal};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use rangekv::{AnswerOptions, Cancel, ServerOptions, Store, SyncError};

use super::job::parse_timeout;
use super::{read_secret, signals, summary};
use crate::args::Globals;
use crate::error::{Error, Outcome, Result};
use crate::output;

pub const HELP: &str = "\
With --listen it logs one line for each client to standard error, until SIGINT or SIGTERM.
Other processes can use the store meanwhile.

Examples:
  rangekv keygen sync.key
  rangekv serve a.rkv --listen 0.0.0.0:7400 --secret-file sync.key
  rangekv sync b.rkv 'exec:rangekv serve a.rkv --stdio --read-only' --pull";

/// Lines past this many are dropped while standard error is blocked, so that serving goes on.
const LOG_BACKLOG_LINES: usize = 1024;
const LOG_DRAIN_WAIT: Duration = Duration::from_secs(1);

#[derive(clap::Args, Debug)]
#[command(group = clap::ArgGroup::new("transport").required(true).args(["listen", "stdio"]))]
pub struct Args {
    /// The store's file
    store: PathBuf,
    /// Listen on HOST:PORT; port 0 picks a free one
    #[arg(long, value_name = "ADDR", requires = "secret_file")]
    listen: Option<String>,
    /// The secret that clients must hold; make one with `rangekv keygen`
    #[arg(long, value_name = "FILE", conflicts_with = "stdio")]
    secret_file: Option<PathBuf>,
    /// Answer one sync on standard input and output, for ssh:// and exec: peers
    #[arg(long)]
    stdio: bool,
    /// Answer only diffs and pulls
    #[arg(long)]
    read_only: bool,
    /// Give up on a client that is silent or stalled for this long [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = parse_timeout)]
    timeout: Option<Duration>,
    /// How many syncs to run at once [default: 16]
    #[arg(long, value_name = "N", conflicts_with = "stdio")]
    max_clients: Option<NonZeroUsize>,
    /// How many more clients may wait for their turn [default: 512]
    #[arg(long, value_name = "N", conflicts_with = "stdio")]
    max_queued: Option<usize>,
}

pub fn run(args: &Args, globals: &Globals) -> Result<Outcome> {
    let cancel = signals::watch()?;
    let store = if args.read_only {
        globals.open_read_only(&args.store)?
    } else {
        globals.open(&args.store)?
    };
    match (&args.listen, &args.secret_file) {
        (Some(address), Some(secret_file)) => args.listen(store, address, secret_file, &cancel)?,
        _ => args.answer_once(&store, cancel)?,
    }
    Ok(Outcome::Done)
}

impl Args {
    fn answer_once(&self, store: &Store, cancel: Cancel) -> Result<()> {
        if io::stdin().is_terminal() || io::stdout().is_terminal() {
            return Err(Error::new(
                "--stdio speaks a binary protocol, which a terminal would mangle",
            )
            .hint(
                "let `rangekv sync` run it as an ssh:// or exec: peer, without a terminal (no -t)",
            ));
        }
        let mut options = AnswerOptions::new().read_only(self.read_only).cancel(cancel);
        if let Some(timeout) = self.timeout {
            options = options.timeout(timeout);
        }
        store.answer_stdio(&options)?;
        Ok(())
    }

    fn listen(
        &self,
        store: Store,
        address: &str,
        secret_file: &Path,
        cancel: &Cancel,
    ) -> Result<()> {
        let (log, lines) = mpsc::sync_channel(LOG_BACKLOG_LINES);
        let (lose, lost) = mpsc::sync_channel(1);
        let main = std::thread::current();
        let mut options =
            ServerOptions::new().read_only(self.read_only).on_sync(move |client, outcome| {
                if let Err(error @ rangekv::Error::Sync(SyncError::Replaced { .. })) = outcome {
                    let _ = lose.try_send(Error::new(error));
                    main.unpark();
                }
                let _ = log.try_send(match outcome {
                    Ok(report) => format!("{client}: {}", summary::line(report)),
                    Err(error) => format!("{client}: {error}"),
                });
            });
        if let Some(timeout) = self.timeout {
            options = options.timeout(timeout);
        }
        if let Some(clients) = self.max_clients {
            options = options.max_clients(clients.get());
        }
        if let Some(clients) = self.max_queued {
            options = options.max_queued(clients);
        }
        let address = address.strip_prefix("tcp://").unwrap_or(address);
        let server = options.start(&store, address, &read_secret(secret_file)?)?;
        drop((options, store));
        output::note(format_args!("listening on {}", server.local_addr()));

        let (drained, when_drained) = mpsc::channel();
        std::thread::spawn(move || {
            lines.iter().for_each(output::note);
            let _ = drained.send(());
        });
        let outcome = loop {
            match lost.try_recv() {
                Ok(error) => break Err(error),
                Err(_) if cancel.is_cancelled() => break Ok(()),
                Err(_) => std::thread::park(),
            }
        };
        server.shutdown();
        let _ = when_drained.recv_timeout(LOG_DRAIN_WAIT);
        outcome
    }
}
