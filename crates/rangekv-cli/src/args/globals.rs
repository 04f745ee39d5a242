//! The flags that every command takes, and the opening of stores under them.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rangekv::{EncryptionKey, Options, StorageError, Store, Warning};

use super::{parse_seconds, parse_size};
use crate::error::{Error, Result};
use crate::{draft, escape, output};

const KEY_FILE_VARIABLE: &str = "RANGEKV_ENCRYPTION_KEY_FILE";

#[derive(clap::Args, Debug)]
#[command(next_help_heading = "Options for any command")]
pub struct Globals {
    /// Memory for cached pages, such as 32MiB [default: 256MiB]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_size)]
    cache: Option<u64>,
    /// The key of an encrypted STORE, and of one that the command makes [default: $RANGEKV_ENCRYPTION_KEY_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    encryption_key_file: Option<PathBuf>,
    #[arg(skip)]
    encryption_key: Option<EncryptionKey>,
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
    /// Reads the key file once, as it may be a pipe.
    pub fn read_key(&mut self) -> Result<()> {
        let is_flag = self.encryption_key_file.is_some();
        if !is_flag {
            let file = std::env::var_os(KEY_FILE_VARIABLE).filter(|file| !file.is_empty());
            self.encryption_key_file = file.map(PathBuf::from);
        }
        let key = self.encryption_key_file.as_ref().map(EncryptionKey::read).transpose();
        let place = if is_flag { "--encryption-key-file" } else { KEY_FILE_VARIABLE };
        self.encryption_key = key.map_err(|error| Error::from(error).at(place))?;
        Ok(())
    }

    pub fn has_key(&self) -> bool {
        self.encryption_key.is_some()
    }

    /// The library's defaults, changed by these flags.
    pub fn options(&self) -> Options {
        self.options_with(self.encryption_key.as_ref())
    }

    /// The same for a store with another key, or with none.
    pub(super) fn options_with(&self, key: Option<&EncryptionKey>) -> Options {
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
        key.into_iter().fold(options, Options::encryption_key)
    }

    /// Whether a store that this command has opened had lost unsynced commits.
    pub fn met_dropped_commits(&self) -> bool {
        let warned = self.warned.lock().unwrap_or_else(PoisonError::into_inner);
        warned.iter().any(|warning| matches!(warning, Warning::CommitsDropped { .. }))
    }

    /// Opens a store that must exist, so that a typo is never taken for an empty replica.
    pub fn open(&self, path: &Path) -> Result<Store> {
        Ok(self.options().create(false).open(path)?)
    }

    pub fn open_read_only(&self, path: &Path) -> Result<Store> {
        Ok(self.options().create(false).read_only(true).open(path)?)
    }

    pub fn open_or_create(&self, path: &Path) -> Result<Store> {
        Ok(self.options().open(path)?)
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
        if self.encryption_key_file.as_ref().is_some_and(|key| draft::same_file(key, path)) {
            return Err(refuse("the key file"));
        }
        match self.options().read_only(true).open(path) {
            Err(rangekv::Error::Storage(StorageError::NotAStore { .. })) => Ok(()),
            Err(error @ rangekv::Error::Storage(StorageError::Io { .. })) => Err(error.into()),
            _ => Err(refuse("a store")),
        }
    }
}
