//! The flags that `diff` and `sync` share, and what they mean to the library.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::Duration;

use indicatif::ProgressBar;
use rangekv::{Cancel, LinkError, Store, SyncError, SyncOptions, SyncRange};

use super::peer::Opened;
use crate::args::{Bounds, Globals, PeerKey, RangeFlags, parse_seconds, parse_size};
use crate::error::{Error, Result};
pub use crate::escape::peer_name;
use crate::{escape, output, progress};

#[derive(clap::Args, Debug)]
pub struct Job {
    #[command(flatten)]
    scope: RangeFlags,
    /// Only what the peer lets this client read and write, each in the direction that it allows
    #[arg(long)]
    granted: bool,
    /// Only this tree; repeat for several; "" is the default tree [default: every tree]
    #[arg(long = "tree", value_name = "NAME")]
    trees: Vec<OsString>,
    /// Print the result as one JSON object
    #[arg(long)]
    pub json: bool,
    /// The secret shared with a tcp://, ws:// or wss:// peer, or that of an archive
    #[arg(long, value_name = "FILE")]
    pub secret_file: Option<PathBuf>,
    /// Trust the certificates in this PEM file, in place of the system's, for a wss:// peer or an archive
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    #[command(flatten)]
    pub peer_key: PeerKey,
    /// Read more on both sides to send fewer bytes; dense or clustered differences can cost more
    #[arg(long)]
    metered: bool,
    /// Send records as they are, and do not compress them
    #[arg(long)]
    no_compress: bool,
    /// Give up on a peer that is unreachable, silent or stalled for this long [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = parse_timeout)]
    timeout: Option<Duration>,
    /// Try again up to N times if the peer is unreachable or busy, or the link is cut
    #[arg(long, value_name = "N", default_value_t = 0)]
    retries: u32,
    /// The most bytes a second, in each direction, such as 500k or 2MiB; 0 for no limit
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    bwlimit: Option<u64>,
}

impl Job {
    /// Adds these flags to the command's `own` options.
    pub fn options(
        &self,
        own: &SyncOptions,
        globals: &Globals,
        cancel: &Cancel,
    ) -> Result<SyncOptions> {
        let options = own.clone().granted(self.granted);
        let mut options = match &Vec::from_iter(self.scope.bounds(globals)?)[..] {
            [only] => options.range(only.range()),
            several => options.ranges(several.iter().map(|it| SyncRange::new(it.range()))),
        };
        if !self.trees.is_empty() {
            options = options.trees(self.trees.iter().map(|name| name.as_encoded_bytes()));
        }
        if let Some(timeout) = self.timeout {
            options = options.timeout(timeout);
        }
        Ok((options.metered(self.metered).retries(self.retries).cancel(cancel.clone()))
            .compress(!self.no_compress)
            .bandwidth_limit(self.bwlimit.unwrap_or(0)))
    }

    pub fn tell_of_new_store(&self, path: &Path, globals: &Globals) {
        output::note(format_args!("made a new store at {}", path.display()));
        if self.peer_key.file().is_some() && !globals.has_key() {
            output::warn(
                "its peer is encrypted, but it is not; --encryption-key-file gives a new store a key",
            );
        }
    }

    pub fn open_peer(&self, typed: &OsStr, writes: bool, globals: &Globals) -> Result<Opened> {
        let files = (self.secret_file.as_deref(), self.ca_file.as_deref());
        Opened::new(typed, files, &self.peer_key, writes, globals)
    }

    /// The named trees of the job that `store` lacks. A misspelt one would otherwise cover nothing,
    /// with success, night after night.
    pub fn unknown_trees(&self, store: &Store) -> Result<BTreeSet<&[u8]>> {
        let mut names: BTreeSet<_> =
            self.trees.iter().map(|name| name.as_encoded_bytes()).collect();
        names.retain(|name| !name.is_empty());
        if !names.is_empty() {
            let known = store.tree_names()?;
            names.retain(|name| !known.iter().any(|known| known == name));
        }
        Ok(names)
    }

    /// What the job covers, such as `users:[a,m)`, or nothing if that is everything.
    pub fn scope_name(&self, globals: &Globals) -> String {
        let trees = self.trees.iter().map(|name| escape::line(name.as_encoded_bytes()) + ":");
        let ranges = self.scope.bounds(globals).ok();
        let ranges = ranges.filter(|ranges| !ranges.iter().any(Bounds::is_everything));
        let ranges = ranges.into_iter().flatten().map(|bounds| {
            let to = bounds.to.unwrap_or_default();
            format!("[{},{})", globals.show_key(&bounds.from), globals.show_key(&to))
        });
        trees.chain(ranges).chain(self.granted.then(|| "granted".into())).collect()
    }
}

/// Makes `options` draw a bar, which goes away when they are dropped, and tell of a queue.
pub fn with_bar(options: SyncOptions) -> SyncOptions {
    let bar: ProgressBar =
        progress::bar(Some(0), "{wide_bar} {human_pos}/{human_len} records, {msg}, {elapsed}");
    let queued = Once::new();
    options.on_progress(move |progress| {
        if let Some(place) = progress.place_in_queue {
            let note = format!("the server is busy; waiting at place {place} in its queue");
            queued.call_once(|| bar.suspend(|| output::note(note)));
        }
        if bar.is_hidden() {
            return;
        }
        bar.update(|state| {
            state.set_len(progress.records_expected.max(progress.records));
            state.set_pos(progress.records);
        });
        bar.set_message(output::size(progress.bytes_sent + progress.bytes_received));
    })
}

/// Adds the flag that mends an error, which the library cannot know.
pub fn advise(error: rangekv::Error) -> Error {
    advice(&error).into_iter().fold(error.into(), Error::hint)
}

pub fn advice(error: &rangekv::Error) -> Option<&'static str> {
    match error {
        rangekv::Error::Sync(SyncError::Link(LinkError::LabelSecretNeeded)) => {
            Some("give it with --label-secret-file FILE")
        }
        rangekv::Error::Sync(SyncError::ReadOnly { side: rangekv::Side::There, .. }) => {
            Some("add --pull, or check that it has permission to write its store")
        }
        rangekv::Error::TooManyDeletes { is_total: true, .. } => Some(
            "if it is, allow more with --max-delete-total N, and save the records with --save-replaced FILE",
        ),
        rangekv::Error::TooManyDeletes { .. } => Some(
            "if it is, allow more with --max-delete N, and save the records with --save-replaced FILE",
        ),
        _ => None,
    }
}

pub fn parse_timeout(text: &str) -> Result<Duration, String> {
    let timeout = Some(parse_seconds(text)?).filter(|timeout| !timeout.is_zero());
    timeout.ok_or_else(|| "a time-out must be more than zero".to_owned())
}

fn parse_rate(text: &str) -> Result<u64, String> {
    match parse_size(text.strip_suffix("/s").unwrap_or(text))? {
        1..1000 => Err("a rate is in bytes a second, and at least 1k; try 500k or 2MiB".to_owned()),
        rate => Ok(rate),
    }
}
