//! The flags that every command takes, and the opening of stores under them.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rangekv::{Options, StorageError, Store, Warning};

use super::keys::{OwnKey, PeerKey};
use super::{parse_seconds, parse_size};
use crate::error::{Error, Result};
use crate::{draft, escape, output, platform};

#[derive(clap::Args, Debug)]
#[command(next_help_heading = "Options for any command")]
pub struct Globals {
    /// Memory for cached pages, such as 32MiB [default: 256MiB]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_size)]
    cache: Option<u64>,
    #[command(flatten)]
    key: OwnKey,
    /// Type and list keys in hexadecimal (KEY, --prefix, --from and --to)
    #[arg(long, global = true)]
    hex: bool,
    /// How long to wait for another writer of the store [default: 60]
    #[arg(long, global = true, value_name = "SECONDS", value_parser = parse_seconds)]
    lock_timeout: Option<Duration>,
    /// Log to standard error; repeat for more detail
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    pub verbose: u8,
    /// A command may open a store several times, and gives each warning once.
    #[arg(skip)]
    warned: Arc<Mutex<Vec<Warning>>>,
}

impl Globals {
    pub fn has_key(&self) -> bool {
        self.key.file().is_some()
    }

    /// The library's defaults, changed by these flags.
    pub fn options(&self) -> Result<Options> {
        self.key.add_to(self.options_without_key())
    }

    fn options_without_key(&self) -> Options {
        let warned = Arc::clone(&self.warned);
        let mut options = Options::new().on_warning(move |warning| {
            let mut warned = warned.lock().unwrap_or_else(PoisonError::into_inner);
            if !warned.contains(warning) {
                warned.push(warning.clone());
                output::warn(warning);
            }
        });
        if let Some(bytes) = self.cache {
            options = options.cache_bytes(usize::try_from(bytes).unwrap_or(usize::MAX));
        }
        if let Some(timeout) = self.lock_timeout {
            options = options.lock_timeout(timeout);
        }
        options
    }

    /// Whether a store that this command has opened had lost unsynced commits.
    pub fn met_dropped_commits(&self) -> bool {
        let warned = self.warned.lock().unwrap_or_else(PoisonError::into_inner);
        warned.iter().any(|warning| matches!(warning, Warning::CommitsDropped { .. }))
    }

    /// The clients that this command's purge has warned of.
    pub fn stale_clients(&self) -> Vec<String> {
        let warned = self.warned.lock().unwrap_or_else(PoisonError::into_inner);
        let named = warned.iter().find_map(|warning| match warning {
            Warning::StaleClients { clients, .. } => Some(clients.clone()),
            _ => None,
        });
        named.unwrap_or_default()
    }

    /// Opens a store that must exist, so that a typo is never taken for an empty replica.
    pub fn open(&self, path: &Path) -> Result<Store> {
        Ok(self.options()?.create(false).open(path)?)
    }

    pub fn open_read_only(&self, path: &Path) -> Result<Store> {
        Ok(self.options()?.create(false).read_only(true).open(path)?)
    }

    pub fn open_or_create(&self, path: &Path) -> Result<Store> {
        Ok(self.options()?.open(path)?)
    }

    /// Opens a command's second store, which must exist. The key of the first is never tried on it.
    pub fn open_second(&self, path: &Path, key: &PeerKey, writes: bool) -> Result<Store> {
        if path.join("manifests").is_dir() {
            return Err(Error::new(format!("{} is a folder, and not a store", path.display()))
                .hint("write an archive as dir://PATH"));
        }
        key.open(path, self.options_without_key().create(false).read_only(!writes))
    }

    /// Fails if the key comes from the command's input, which is this file or else standard input.
    /// One of the two would get the other's bytes.
    pub fn refuse_the_key(&self, input: Option<&Path>) -> Result<()> {
        let is_input = |key: &Path| match input {
            Some(input) if draft::same_file(key, input) => true,
            Some(input) => platform::is_stdin(key) && platform::is_stdin(input),
            None => platform::is_stdin(key),
        };
        if self.key.file().is_some_and(|key| is_input(&key)) {
            return Err(Error::new("the key file is also the command's input")
                .hint("give the key a file or a pipe of its own"));
        }
        Ok(())
    }

    /// The bytes of a key that the user typed.
    pub fn key(&self, typed: &OsStr) -> Result<Vec<u8>> {
        let typed = typed.as_encoded_bytes();
        if !self.hex {
            return Ok(typed.to_vec());
        }
        let digit = |byte: &u8| char::from(*byte).to_digit(16);
        let digits = typed.strip_prefix(b"0x").unwrap_or(typed);
        (digits.chunks(2))
            .map(|pair| Some((digit(pair.first()?)? << 4 | digit(pair.get(1)?)?) as u8))
            .collect::<Option<_>>()
            .ok_or_else(|| {
                Error::new(format!("{} is not hexadecimal", escape::quoted(typed)))
                    .hint("with --hex, write two digits for each byte, such as 00ff10")
            })
    }

    /// A key as part of one line of a listing.
    pub fn show_key(&self, key: &[u8]) -> String {
        if self.hex { escape::hex(key) } else { escape::line(key) }
    }

    /// The keys from `from` up to `to`, in words.
    pub fn show_range(&self, from: &[u8], to: Option<&[u8]>) -> String {
        let key = |key| format!("\"{}\"", self.show_key(key));
        let from = if from.is_empty() { "the start".into() } else { key(from) };
        format!("keys from {from} up to {}", to.map_or("the end".into(), key))
    }

    /// A slip of the hand must not replace someone's only copy, or its key, with a command's output.
    pub fn refuse_a_store(&self, path: &Path, flag: &str) -> Result<()> {
        if !path.is_file() {
            return Ok(());
        }
        let refuse = |what| draft::refusal(path, what, flag);
        if self.key.file().is_some_and(|key| draft::same_file(&key, path)) {
            return Err(refuse("the key file"));
        }
        match self.options_without_key().read_only(true).open(path) {
            Err(rangekv::Error::Storage(StorageError::NotAStore { .. })) => Ok(()),
            Err(error @ rangekv::Error::Storage(StorageError::Io { .. })) => Err(error.into()),
            _ => Err(refuse("a store")),
        }
    }
}
