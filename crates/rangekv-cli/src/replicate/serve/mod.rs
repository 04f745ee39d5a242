//! `rangekv serve`: one sync on standard input and output, or any number over TCP until a signal.

mod audit;
pub mod clients;
mod events;

use std::io::{self, IsTerminal};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use rangekv::{
    Access, AnswerOptions, Cancel, Rights, Server, ServerOptions, StorageError, Store, SyncError,
};

use self::audit::AuditFile;
use self::events::Log;
use super::job::parse_timeout;
use crate::args::Globals;
use crate::error::{Error, Outcome, Result};
use crate::secret::read_shared;
use crate::{draft, output, platform, signals};

pub const HELP: &str = "\
With --listen it logs one line for each client to standard error, until SIGINT or SIGTERM.
Other processes can use the store meanwhile. The port takes tcp:// clients, WebSockets under any
path, and GET /healthz. For wss://, put a proxy in front that ends TLS.

An access file gives each client its own secret and rights. SIGHUP reads it again.
  [client.gateway-7]
  secret-file = \"gateway-7.key\"
  read = [{ tree = \"config\" }]
  write = [{ tree = \"readings\", prefix = \"gw7/\" }]
While a secret is changed, list both: secret-file = [\"old.key\", \"new.key\"]

Examples:
  rangekv keygen sync.key
  rangekv serve a.rkv --listen 0.0.0.0:7400 --secret-file sync.key
  rangekv serve hub.rkv --listen 0.0.0.0:7400 --access access.toml --audit audit.jsonl
  rangekv serve hub.rkv --listen 127.0.0.1:7400 --access access.toml --metrics-listen 127.0.0.1:7401 --log-format json
  rangekv sync b.rkv 'exec:rangekv serve a.rkv --stdio --read-only' --pull";

const HEALTH_INTERVAL: Duration = Duration::from_secs(5);
const RIGHTS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
enum LogFormat {
    Text,
    Json,
}

#[derive(clap::Args, Debug)]
#[command(group = clap::ArgGroup::new("transport").required(true).args(["listen", "stdio"]))]
#[command(group = clap::ArgGroup::new("clients").args(["secret_file", "access"]))]
pub struct Args {
    /// The store's file
    store: PathBuf,
    /// Listen on HOST:PORT; port 0 picks a free one
    #[arg(long, value_name = "ADDR", requires = "clients")]
    listen: Option<String>,
    /// The secret that clients must hold; make one with `rangekv keygen`
    #[arg(long, value_name = "FILE", conflicts_with = "stdio")]
    secret_file: Option<PathBuf>,
    /// A TOML file of clients, each with its own secret and rights
    #[arg(long, value_name = "FILE")]
    access: Option<PathBuf>,
    /// With --stdio: the client of the access file whose rights apply
    #[arg(long, value_name = "NAME", requires = "access", conflicts_with = "listen")]
    client: Option<String>,
    /// Answer one sync on standard input and output, for ssh:// and exec: peers
    #[arg(long)]
    stdio: bool,
    /// Answer only diffs and pulls
    #[arg(long)]
    read_only: bool,
    /// Add a JSON line to this file for each write that is accepted or refused
    #[arg(long, value_name = "FILE", value_parser = draft::file_path())]
    audit: Option<PathBuf>,
    /// Compress for no client
    #[arg(long)]
    no_compress: bool,
    /// Give up on a client that is silent or stalled for this long [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = parse_timeout)]
    timeout: Option<Duration>,
    /// How many syncs to run at once [default: 16]
    #[arg(long, value_name = "N", conflicts_with = "stdio")]
    max_clients: Option<NonZeroUsize>,
    /// How many more clients may wait for their turn [default: 512]
    #[arg(long, value_name = "N", conflicts_with = "stdio")]
    max_queued: Option<usize>,
    /// How many followers may stay connected; each takes an open file [default: 10000]
    #[arg(long, value_name = "N", conflicts_with = "stdio")]
    max_followers: Option<usize>,
    /// Answer GET /metrics on HOST:PORT, for Prometheus and anyone else who can reach it
    #[arg(long, value_name = "ADDR", conflicts_with = "stdio")]
    metrics_listen: Option<String>,
    /// With json, each event on standard error is one object [default: text]
    #[arg(long, value_name = "FORMAT", conflicts_with = "stdio")]
    log_format: Option<LogFormat>,
    /// Take each client's address from the PROXY protocol's header, which every link must then have
    #[arg(long, conflicts_with = "stdio")]
    proxy_protocol: bool,
}

pub fn run(args: &Args, globals: &Globals) -> Result<Outcome> {
    if args.stdio {
        globals.refuse_the_key(None)?;
    }
    let cancel = signals::watch()?;
    let path = if args.stdio { platform::path_from_ssh(&args.store) } else { args.store.clone() };
    let store =
        if args.read_only { globals.open_read_only(&path)? } else { globals.open(&path)? };
    let audit = args.audit.as_deref().map(|file| AuditFile::open(file, globals)).transpose()?;
    match &args.listen {
        Some(address) => args.listen(store, address, audit, &cancel)?,
        None => args.answer_once(&store, audit, cancel)?,
    }
    Ok(Outcome::Done)
}

impl Args {
    pub fn logs_json(&self) -> bool {
        self.log_format == Some(LogFormat::Json)
    }

    fn answer_once(&self, store: &Store, audit: Option<AuditFile>, cancel: Cancel) -> Result<()> {
        if io::stdin().is_terminal() || io::stdout().is_terminal() {
            return Err(Error::new(
                "--stdio speaks a binary protocol, which a terminal would mangle",
            )
            .hint(
                "let `rangekv sync` run it as an ssh:// or exec: peer, without a terminal (no -t)",
            ));
        }
        let mut options = AnswerOptions::new()
            .read_only(self.read_only)
            .compress(!self.no_compress)
            .cancel(cancel.clone());
        if let Some(timeout) = self.timeout {
            options = options.timeout(timeout);
        }
        if let Some(file) = audit {
            options = options.audit(move |entries| file.append(entries));
        }
        let Some(file) = &self.access else {
            return Ok(store.answer_stdio(&options).map(drop)?);
        };
        let client = self.client.as_deref().ok_or_else(|| {
            Error::new("--stdio cannot tell who the client is").hint("name it with --client NAME")
        })?;
        let rights = Access::read_rights(file, client)?;
        let options = options.access_file(file, client)?;
        cancel_when_rights_change(file.clone(), client.to_owned(), rights, cancel);
        store.answer_stdio(&options).map(drop).map_err(|error| {
            let error = match error {
                // Standard error reaches the client, and the details may lie outside its rights.
                rangekv::Error::Storage(StorageError::Corrupt { .. }) => {
                    Error::new("the store is damaged").hint("run `rangekv verify` on it")
                }
                error => error.into(),
            };
            error.at(client)
        })
    }

    fn listen(
        &self,
        store: Store,
        address: &str,
        audit: Option<AuditFile>,
        cancel: &Cancel,
    ) -> Result<()> {
        platform::allow_many_open_files();
        let (log, printer) = Log::new();
        let (lose, lost) = mpsc::sync_channel(1);
        let hang_ups = self.access.as_ref().map(|_| signals::watch_hang_ups()).transpose()?;
        let unwritable = crate::error::require_writable(&store).err().filter(|_| !self.read_only);
        let unlisted = self.why_no_list(&store);
        let mut options = self.server_options(log.clone(), lose);
        if let Some(file) = audit {
            options = options.audit(move |entries| file.append(entries));
        }
        let server = self.start(store, address, options)?;
        events::listening(&server).print();
        server.metrics_addr().into_iter().for_each(|at| events::serving_metrics(at).print());
        unwritable
            .iter()
            .for_each(|why| output::warn(format_args!("clients can only read: {why}")));
        unlisted
            .iter()
            .for_each(|why| output::warn(format_args!("no list of clients is kept: {why}")));

        let drain = printer.start();
        let (mut was_healthy, mut checked_at) = (true, Instant::now());
        let outcome = loop {
            if checked_at.elapsed() >= HEALTH_INTERVAL {
                let health = server.check_health();
                if std::mem::replace(&mut was_healthy, health.is_ok()) != health.is_ok() {
                    log.add(events::health(&health));
                }
                checked_at = Instant::now();
            }
            if let (Some(file), Some(hang_ups)) = (&self.access, &hang_ups)
                && hang_ups.try_recv().is_ok()
            {
                let access = Access::read(file).inspect(|access| server.set_access(access));
                log.add(events::reloaded(file, &access));
                continue;
            }
            match lost.try_recv() {
                Ok(error) => break Err(error),
                Err(_) if cancel.is_cancelled() => break Ok(()),
                Err(_) => std::thread::park_timeout(HEALTH_INTERVAL),
            }
        };
        drop((server, log));
        drain();
        outcome
    }

    fn why_no_list(&self, store: &Store) -> Option<String> {
        self.access.as_ref()?;
        match store.clients() {
            Err(error) => Some(error.to_string()),
            Ok(_) if self.read_only => Some(
                "--read-only never writes the store; to have a list, leave it out and grant no writes".into(),
            ),
            Ok(_) => None,
        }
    }

    /// The server holds the only handle, so that a file that is replaced gives its space back.
    fn start(&self, store: Store, address: &str, options: ServerOptions) -> Result<Server> {
        let address =
            ["tcp://", "ws://"].iter().find_map(|it| address.strip_prefix(it)).unwrap_or(address);
        Ok(match (&self.secret_file, &self.access) {
            (Some(file), _) => options.start(&store, address, &read_shared(file)?)?,
            (_, Some(file)) => options.start_with_access(&store, address, &Access::read(file)?)?,
            _ => return Err(Error::new("--listen needs --secret-file or --access")),
        })
    }

    /// Each client gets a line in `log`. If the store is gone, this thread is woken to `lose`.
    fn server_options(&self, log: Log, lose: SyncSender<Error>) -> ServerOptions {
        let main = std::thread::current();
        let mut options =
            ServerOptions::new().read_only(self.read_only).compress(!self.no_compress);
        options = options.on_named_sync(move |name, address, outcome| {
            if let Err(error @ rangekv::Error::Sync(SyncError::Replaced { .. })) = outcome {
                let _ = lose.try_send(Error::new(error));
                main.unpark();
            }
            log.add(events::client(name, address, outcome));
        });
        options = self.metrics_listen.iter().fold(options, ServerOptions::metrics_listen);
        options = options.proxy_protocol(self.proxy_protocol);
        if let Some(timeout) = self.timeout {
            options = options.timeout(timeout);
        }
        if let Some(clients) = self.max_clients {
            options = options.max_clients(clients.get());
        }
        if let Some(clients) = self.max_queued {
            options = options.max_queued(clients);
        }
        if let Some(followers) = self.max_followers {
            options = options.max_followers(followers);
        }
        options
    }
}

/// A follower stays for days, and nobody knows this process's number to signal it.
fn cancel_when_rights_change(file: PathBuf, client: String, rights: Rights, cancel: Cancel) {
    let have_changed = move || {
        std::thread::sleep(RIGHTS_INTERVAL);
        Access::read_rights(&file, &client).ok().as_ref() != Some(&rights)
    };
    std::thread::spawn(move || {
        // Twice, as the file may be in the middle of being written.
        while !(have_changed() && have_changed()) {}
        cancel.cancel();
    });
}
