//! The peer and the options of a job or a follower. Python has checked their types.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use pyo3::prelude::*;
use rangekv::{
    Archive, Direction, Late, Options, Peer, Rejected, Remote, RestoreOptions, StorageError, Store,
    SyncOptions, SyncRange,
};

use super::archive;
use super::secret::GivenSecret;
use crate::convert::Span;
use crate::error::{EncryptionKeyError, Result, describe, of_io};
use crate::file::File;
use crate::held::{Held, Owner};
use crate::wait::interruptibly;

/// Keys, and their trees and direction where those are not the sync's.
#[derive(FromPyObject)]
struct GivenRange(Span, Option<Vec<Vec<u8>>>, Option<String>);

impl GivenRange {
    fn range(&self) -> SyncRange {
        let Self(span, trees, way) = self;
        let range = trees.iter().fold(SyncRange::new(span.range()), SyncRange::trees);
        way.as_deref().map(direction).into_iter().fold(range, SyncRange::direction)
    }
}

fn direction(name: &str) -> Direction {
    match name {
        "pull" => Direction::Pull,
        "push" => Direction::Push,
        "mirror" => Direction::Mirror,
        _ => Direction::Both,
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Settings {
    /// The peer is an open store, or else `peer`.
    peer_file: Option<Py<File>>,
    peer: OsString,
    /// Whether `peer` is a path whatever it looks like.
    is_path: bool,
    secret: GivenSecret,
    ca_file: Option<PathBuf>,
    direction: String,
    late: String,
    rejected: String,
    atomic: bool,
    span: Span,
    /// In place of `span`.
    ranges: Option<Vec<GivenRange>>,
    granted: bool,
    trees: Option<Vec<Vec<u8>>>,
    metered: bool,
    compress: bool,
    evict: bool,
    heal: bool,
    max_delete: Option<u64>,
    max_delete_total: Option<u64>,
    values_only: bool,
    timeout: Option<Duration>,
    retries: u32,
    bandwidth_limit: u64,
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct RestoreFlags {
    missing_only: bool,
    rewrite: bool,
    assume_whole: bool,
    dry_run: bool,
    /// Of an archive's state, in microseconds.
    pub at: Option<u64>,
}

pub enum Opened {
    Store(Store),
    Remote(Remote),
    Archive(Archive),
}

impl Opened {
    pub fn as_peer(&self) -> Peer<'_> {
        match self {
            Self::Store(store) => store.into(),
            Self::Remote(remote) => remote.into(),
            Self::Archive(archive) => archive.into(),
        }
    }
}

impl Settings {
    pub fn writes_peer(&self) -> bool {
        let writes = |own: Option<&String>| {
            matches!(direction(own.unwrap_or(&self.direction)), Direction::Both | Direction::Push)
        };
        match &self.ranges {
            Some(ranges) => ranges.iter().any(|GivenRange(_, _, way)| writes(way.as_ref())),
            None => writes(None),
        }
    }

    pub fn peer_file(&self) -> Option<&File> {
        self.peer_file.as_ref().map(Py::get)
    }

    pub fn options(&self) -> SyncOptions {
        let late = match &*self.late {
            "keep" => Late::Keep,
            "drop" => Late::Drop,
            _ => Late::Hold,
        };
        let rejected = match &*self.rejected {
            "retry" => Rejected::Retry,
            "revert" => Rejected::Revert,
            _ => Rejected::Hold,
        };
        let mut options = (SyncOptions::new().direction(direction(&self.direction)).late(late))
            .range(self.span.range())
            .rejected(rejected)
            .atomic(self.atomic)
            .granted(self.granted)
            .metered(self.metered)
            .compress(self.compress)
            .evict(self.evict)
            .heal(self.heal)
            .values_only(self.values_only)
            .retries(self.retries)
            .bandwidth_limit(self.bandwidth_limit);
        if let Some(ranges) = &self.ranges {
            options = options.ranges(ranges.iter().map(GivenRange::range));
        }
        options = self.trees.iter().fold(options, SyncOptions::trees);
        options = self.max_delete.into_iter().fold(options, SyncOptions::max_delete);
        options = self.max_delete_total.into_iter().fold(options, SyncOptions::max_delete_total);
        self.timeout.into_iter().fold(options, SyncOptions::timeout)
    }

    pub fn restore_options(&self, flags: &RestoreFlags) -> RestoreOptions {
        let mut options = (RestoreOptions::new().range(self.span.range()))
            .missing_only(flags.missing_only)
            .rewrite(flags.rewrite)
            .assume_whole(flags.assume_whole)
            .dry_run(flags.dry_run);
        options = self.trees.iter().fold(options, RestoreOptions::trees);
        options = self.max_delete.into_iter().fold(options, RestoreOptions::max_delete);
        self.max_delete_total.into_iter().fold(options, RestoreOptions::max_delete_total)
    }

    /// Holds what `start` makes of the store and the peer, until it or any of the stores is closed.
    /// The peers of `others` come after it.
    pub fn start<T: Send + Sync + 'static>(
        &self,
        py: Python<'_>,
        (file, others): (&File, &[Self]),
        (what, writes_peer): (&'static str, bool),
        start: impl FnOnce(&Store, Opened, Vec<Opened>) -> Result<T> + Send,
    ) -> Result<Arc<Held<T>>> {
        let held = |it: &Self| it.peer_file().map(|file| file.store(py)).transpose();
        let (here, there) = (file.store(py)?, held(self)?);
        let further: Vec<_> = others.iter().map(held).collect::<Result<_>>()?;
        let stores = further.iter().flatten().chain(&there).chain([&here]);
        let owner = Owner::new(what, stores.map(|it| Arc::clone(&it.owner)));
        let peer_options = file.peer_options(py)?.read_only(!writes_peer);
        let open = |(settings, held): (&Self, &Option<Arc<Held<Store>>>)| match held {
            Some(held) => held.with(|peer| Ok(Opened::Store(peer.clone()))),
            None => settings.open_peer(peer_options.clone()),
        };
        interruptibly(py, &owner, || {
            let further = others.iter().zip(&further).map(open).collect::<Result<_>>()?;
            let hold = |peer| here.with(|store| owner.hold(start(store, peer, further)?));
            match &there {
                Some(there) => there.with(|peer| hold(Opened::Store(peer.clone()))),
                None => hold(open((self, &None))?),
            }
        })
    }

    fn open_peer(&self, options: Options) -> Result<Opened> {
        if !self.is_path && rangekv_cloud::is_archive(&self.peer) {
            return archive::open(&self.peer, &self.secret, self.ca_file.as_deref())
                .map(Opened::Archive);
        }
        let if_missing =
            "a tcp://, ws:// or wss:// peer needs a secret; give secret or secret_file";
        if !self.is_path
            && let Some(remote) = Remote::parse(&self.peer, || self.secret.read(if_missing))?
        {
            return self
                .ca_file
                .as_deref()
                .into_iter()
                .try_fold(remote, trusting)
                .map(Opened::Remote);
        }
        match options.open(&self.peer) {
            Err(error @ rangekv::Error::Storage(StorageError::KeyNeeded { .. })) => {
                let message =
                    format!("{error}; open it with its key, and pass the store for its path");
                Err(EncryptionKeyError::new_err(message).into())
            }
            opened => Ok(Opened::Store(opened?)),
        }
    }
}

/// The library's error does not tell a missing file from one without certificates, as Python's should.
fn trusting(remote: Remote, ca_file: &Path) -> Result<Remote> {
    remote.ca_file(ca_file).map_err(|error| match ca_file.metadata() {
        Err(cause) => of_io(&cause, describe(&error)).into(),
        Ok(_) => error.into(),
    })
}
