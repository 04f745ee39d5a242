//! What can go wrong. Each message names what failed and, where there is one, the remedy.

mod archive;
mod class;
mod link;
mod sync;
mod wording;

use std::io;
use std::path::{Path, PathBuf};

use rangekv_reconcile::Violation;
pub use rangekv_tree::Error as StorageError;
use rangekv_tree::{Bytes, MAX_TREE_NAME_BYTES};

pub(crate) use self::archive::FOREIGN;
pub use self::archive::{ArchiveError, DamagedFile};
pub(crate) use self::class::ErrorClass;
pub use self::link::LinkError;
pub use self::sync::SyncError;
pub(crate) use self::wording::is_oversized_hello;
use crate::record::{DOCUMENTS, MAX_MERGE_NAME_BYTES, MergeError, Version};

/// The result of most calls in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store's file is missing, damaged, busy or read-only, or a size limit was passed.
    #[error(transparent)]
    Storage(#[from] StorageError),

    /// A sync failed.
    #[error(transparent)]
    Sync(#[from] SyncError),

    /// An archive is missing, damaged or out of reach.
    #[error(transparent)]
    Archive(#[from] ArchiveError),

    /// A call to the operating system failed, other than on the store's own file.
    #[error("cannot {action} {path:?}: {source}")]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: &'static str,
        /// The file or directory that it was being done to.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },

    /// The store was made with another scheme or secret than the one asked for.
    #[error(
        "{path:?} uses the {found} scheme, not {}; only a copy can change a store's scheme",
        if found == wanted { "with this secret" } else { wanted }
    )]
    #[non_exhaustive]
    WrongScheme {
        /// The store's file.
        path: PathBuf,
        /// The name of the store's scheme.
        found: &'static str,
        /// The name of the scheme that was asked for.
        wanted: &'static str,
    },

    /// A scheme's secret was empty.
    #[error("the secret of a keyed scheme is empty; use at least 16 random bytes")]
    EmptySecret,

    /// A purge was asked to reach into the future.
    #[error(
        "cannot purge up to {before}, which is in the future: it is now {now} (Unix microseconds)"
    )]
    #[non_exhaustive]
    FutureHorizon {
        /// The time that was given.
        before: Version,
        /// The wall clock's time.
        now: Version,
    },

    /// The record to be replaced has the highest version that there is.
    #[error(
        "cannot replace the record of key {}: it has the highest possible version",
        quoted(key)
    )]
    #[non_exhaustive]
    LastVersion {
        /// The record's key.
        key: Vec<u8>,
    },

    /// The tree has a merge function that this handle was not opened with.
    #[error(
        "tree {} needs the merge function {name:?}; only a program that opens the store with \
         that function can insert into the tree or sync it",
        quoted(tree)
    )]
    #[non_exhaustive]
    MergeMissing {
        /// The tree's name.
        tree: Vec<u8>,
        /// The name of the tree's merge function.
        name: String,
    },

    /// The tree already settles conflicts in another way than the merge function given for it.
    #[error(
        "tree {} cannot {}: {}; use a new tree",
        quoted(tree),
        if wanted == DOCUMENTS { "hold documents".into() } else { format!("take the merge function {wanted:?}") },
        match found {
            Some(name) if name == DOCUMENTS => "it holds documents".to_owned(),
            Some(name) => format!("it has the merge function {name:?}"),
            None => "it holds last-writer-wins records".to_owned(),
        }
    )]
    #[non_exhaustive]
    MergeConflict {
        /// The tree's name.
        tree: Vec<u8>,
        /// The name of the tree's merge function, if it has one.
        found: Option<String>,
        /// The name that was given.
        wanted: String,
    },

    /// A merge function has failed, so the key keeps its value.
    #[error("cannot merge the values of key {}: {}", quoted(key), printable(source))]
    #[non_exhaustive]
    MergeFailed {
        /// The key.
        key: Vec<u8>,
        /// The function's error.
        source: Box<dyn std::error::Error + Send + Sync>,
    },

    /// A merge function's name was empty or too long.
    #[error("a merge function's name must have 1 to {MAX_MERGE_NAME_BYTES} bytes, not {bytes}")]
    #[non_exhaustive]
    MergeName {
        /// The length of the name that was given.
        bytes: usize,
    },

    /// What was given as an [`EncryptionKey`](crate::EncryptionKey) cannot be one.
    #[error("{what} {problem}; make one with `rangekv keygen FILE`")]
    #[non_exhaustive]
    BadKey {
        /// Where it came from.
        what: String,
        /// What is wrong with it.
        problem: &'static str,
    },

    /// The call needs a store of format 3.
    #[error("{feature} needs format 3, and {} has an older one; `rangekv upgrade` changes that", path.display())]
    #[non_exhaustive]
    NeedsUpgrade {
        /// The store's file.
        path: PathBuf,
        /// What was asked for.
        feature: &'static str,
    },

    /// A tree with a merge function cannot be purged.
    #[error(
        "tree {} has a merge function, so it needs its tombstones and cannot be purged",
        quoted(tree)
    )]
    #[non_exhaustive]
    MergePurge {
        /// The tree's name.
        tree: Vec<u8>,
    },

    /// A tree with a merge function cannot evict records.
    #[error(
        "tree {} has a merge function, so each write needs the record before it and none can be \
         evicted",
        quoted(tree)
    )]
    #[non_exhaustive]
    MergeEvict {
        /// The tree's name.
        tree: Vec<u8>,
    },

    /// The default tree cannot be dropped.
    #[error("the default tree cannot be dropped; evict its records instead")]
    DropDefaultTree,

    /// The name of an index, or of its function, was too long.
    #[error("an index's names have up to {MAX_TREE_NAME_BYTES} bytes each, not {bytes}")]
    #[non_exhaustive]
    IndexName {
        /// The length of the name that was given.
        bytes: usize,
    },

    /// A snapshot or a read-only handle has too little memory for what the stored index lacks.
    #[error(
        "index {} of tree {} is too far behind to catch up in memory; read it once through a \
         handle that may write, or use a larger cache",
        quoted(name),
        quoted(tree)
    )]
    #[non_exhaustive]
    IndexBehind {
        /// The tree's name.
        tree: Vec<u8>,
        /// The index's name.
        name: Vec<u8>,
    },

    /// An index leads to a record that its tree lacks.
    #[error(
        "index {} of tree {} does not match the tree; drop the index to have it built anew",
        quoted(name),
        quoted(tree)
    )]
    #[non_exhaustive]
    IndexWrong {
        /// The tree's name.
        tree: Vec<u8>,
        /// The index's name.
        name: Vec<u8>,
    },

    /// A sync or a refresh would remove more keys than its limit allows, and so removes none.
    #[error(
        "refused to remove {keys} of the {live} keys in scope in {}{}, as the limit is {limit}{}; \
         check that the source is the right one, and is whole",
        if *is_total { "all trees".to_owned() } else { format!("tree {}", quoted(tree)) },
        losses(trees, *is_total),
        if *earlier > 0 { format!(" and {earlier} have gone already") } else { String::new() }
    )]
    #[non_exhaustive]
    TooManyDeletes {
        /// The tree's name. Under the limit for all trees, that of the one that would lose most.
        tree: Vec<u8>,
        /// How many live keys would go.
        keys: u64,
        /// How many there are in scope.
        live: u64,
        /// The most that may go.
        limit: u64,
        /// How many have gone already under the same limit: by an earlier try, with another peer,
        /// or in a follower's last hour.
        earlier: u64,
        /// Whether those four numbers are for all trees together.
        is_total: bool,
        /// Each tree that would lose keys, and how many, from the most down.
        trees: Box<[(Vec<u8>, u64)]>,
    },

    /// A tree with a merge function cannot be made equal to a dump.
    #[error(
        "tree {} has a merge function, so a dump's values cannot replace its own; insert them instead",
        quoted(tree)
    )]
    #[non_exhaustive]
    MergeRefresh {
        /// The tree's name.
        tree: Vec<u8>,
    },

    /// A tree settles conflicts in another way than it does in the backup.
    #[error(
        "cannot restore tree {}: it has {} here, and {} in the backup",
        quoted(tree),
        merge_function(here),
        merge_function(backup)
    )]
    #[non_exhaustive]
    MergeRestore {
        /// The tree's name.
        tree: Vec<u8>,
        /// The name of its merge function in this store.
        here: Option<String>,
        /// The name of its merge function in the backup.
        backup: Option<String>,
    },

    /// The options of a restore make no sense.
    #[error("cannot restore: {problem}")]
    #[non_exhaustive]
    RestoreOptions {
        /// What is wrong with them.
        problem: &'static str,
    },

    /// The damage is in the file's own bookkeeping, which no peer has.
    #[error("{path:?} cannot be repaired in place: {detail}; salvage it into a new store")]
    #[non_exhaustive]
    BeyondRepair {
        /// The store's file.
        path: PathBuf,
        /// The first such damage.
        detail: String,
    },

    /// A repair needs records that its scope does not let it fetch.
    #[error(
        "the damaged keys from {} in tree {} are out of this repair's scope; give it one that has them",
        quoted(from),
        quoted(tree)
    )]
    #[non_exhaustive]
    DamageOutOfScope {
        /// The tree's name.
        tree: Vec<u8>,
        /// The least key that may be affected.
        from: Vec<u8>,
    },

    /// A mirror would remove or roll back a record that its source may only have lost.
    #[error(
        "refused to give up key {} of tree {}: the source has lost records to damage, and this may \
         be the last copy of one; push to the source first, or evict the key here",
        quoted(key),
        quoted(tree)
    )]
    #[non_exhaustive]
    LostAtSource {
        /// The tree's name.
        tree: Vec<u8>,
        /// The first such key.
        key: Vec<u8>,
    },

    /// A repair of the clock [needs force](crate::RepairReport::needs_force).
    #[error(
        "refused to restamp {restamped} of {records} records: the store's clock is at {clock} and \
         the wall clock at {now} (Unix microseconds); force the repair if the wall clock is right"
    )]
    #[non_exhaustive]
    TooManyRestamps {
        /// How many records and tombstones are from the future.
        restamped: u64,
        /// How many there are.
        records: u64,
        /// The time of the store's clock.
        clock: Version,
        /// The wall clock's time.
        now: Version,
    },

    /// A record of a typed tree is not of the tree's types.
    #[error(
        "cannot decode the {part} of the record with key {}: {}",
        quoted(key),
        printable(source)
    )]
    #[non_exhaustive]
    Decode {
        /// The record's key, as bytes.
        key: Vec<u8>,
        /// Which part failed: `"key"` or `"value"`.
        part: &'static str,
        /// The codec's error.
        source: Box<dyn std::error::Error + Send + Sync>,
    },

    /// A codec refused a key or a value of a typed tree.
    #[error("cannot encode a {type_name}: {source}")]
    #[non_exhaustive]
    Encode {
        /// The name of its type.
        type_name: &'static str,
        /// The codec's error.
        source: Box<dyn std::error::Error + Send + Sync>,
    },

    /// What was to be written cannot be a [document](crate::Documents).
    #[error("cannot write the document of key {}: {}", quoted(key), printable(problem))]
    #[non_exhaustive]
    Document {
        /// The document's key.
        key: Vec<u8>,
        /// What is wrong with it.
        problem: String,
    },

    /// The [changes](crate::Store::changes) since a cursor cannot be told exactly. The caller has to
    /// start again with no cursor, and forget the keys that it then does not get.
    #[error("the changes since this cursor cannot be told: {reason}; start again without a cursor")]
    #[non_exhaustive]
    StaleCursor {
        /// What has happened.
        reason: String,
    },

    /// What was given as a cursor is none that [`changes`](crate::Store::changes) gave, or the options
    /// make no sense.
    #[error("cannot list changes: {problem}")]
    #[non_exhaustive]
    ChangeOptions {
        /// What is wrong with them.
        problem: &'static str,
    },

    /// A sled database could not be read or written.
    #[error("sled database {path:?}: {detail}")]
    #[non_exhaustive]
    Sled {
        /// The database's directory.
        path: PathBuf,
        /// The cause.
        detail: String,
    },
}

impl Error {
    /// For `map_err`: says what was being done to which path.
    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { action, path: path.to_owned(), source }
    }

    /// For `map_err`: says whose values were being merged.
    pub(crate) fn merge_failed(key: &[u8]) -> impl FnOnce(MergeError) -> Self {
        |source| Self::MergeFailed { key: key.to_vec(), source }
    }

    /// How many live keys a limit on deletes has counted in all trees, if this is its refusal.
    #[doc(hidden)]
    pub fn refused_deletes(&self) -> Option<u64> {
        let Self::TooManyDeletes { trees, .. } = self else { return None };
        Some(trees.iter().map(|(_, keys)| keys).sum())
    }

    /// The peer has broken the protocol by sending `what`.
    pub(crate) fn protocol(what: impl ToString) -> Self {
        SyncError::Protocol { detail: what.to_string() }.into()
    }
}

#[doc(hidden)]
impl From<Violation> for Error {
    fn from(violation: Violation) -> Self {
        Self::protocol(violation)
    }
}

#[doc(hidden)]
impl From<rangekv_reconcile::Error<StorageError>> for Error {
    fn from(error: rangekv_reconcile::Error<StorageError>) -> Self {
        match error {
            rangekv_reconcile::Error::Set(error) => error.into(),
            rangekv_reconcile::Error::Peer(violation) => violation.into(),
            // Our own keys are never too long, so the reconciler can have no other complaint.
            other => Self::protocol(other),
        }
    }
}

impl From<LinkError> for Error {
    fn from(error: LinkError) -> Self {
        SyncError::from(error).into()
    }
}

/// The key did not have the value that [`compare_and_swap`](crate::Tree::compare_and_swap)
/// expected, so nothing changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("compare and swap found another value than it expected")]
#[non_exhaustive]
pub struct CompareAndSwapError {
    /// The value that the key had.
    pub current: Option<Bytes>,
}

fn merge_function(name: &Option<String>) -> String {
    match name.as_deref() {
        None => "no merge function".into(),
        Some(DOCUMENTS) => "documents".into(),
        Some(name) => format!("the merge function {name:?}"),
    }
}

/// A key or a tree's name in quotes, with control characters escaped.
pub(crate) fn quoted(bytes: &[u8]) -> String {
    match std::str::from_utf8(bytes) {
        Ok(text) => format!("{text:?}"),
        Err(_) => format!("\"{}\"", bytes.escape_ascii()),
    }
}

/// Where keys would be lost, unless the rest of the message has said it all.
fn losses(trees: &[(Vec<u8>, u64)], is_total: bool) -> String {
    const NAMED_TREES: usize = 5;
    if trees.len() < 2 && !is_total {
        return String::new();
    }
    let (named, rest) = trees.split_at(trees.len().min(NAMED_TREES));
    let name = |(tree, keys): &(Vec<u8>, u64)| format!("{keys} in tree {}", quoted(tree));
    let mut parts: Vec<_> = named.iter().map(name).collect();
    if !rest.is_empty() {
        let keys: u64 = rest.iter().map(|(_, keys)| keys).sum();
        parts.push(format!("and {keys} in {} more", rest.len()));
    }
    format!(" ({})", parts.join(", "))
}

/// Text from a record, a peer or a command, on one line that cannot steer a terminal or a log.
pub(crate) fn printable(message: impl ToString) -> String {
    let escape = |c: char| match c {
        '"' | '\'' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    message.to_string().chars().map(escape).collect()
}
