//! Why a sync fails, other than for a fault of this side's store.

use std::path::PathBuf;
use std::time::Duration;

use super::link::LinkError;
use super::{printable, quoted};
use crate::record::{DOCUMENTS, HoldReason};
use crate::report::{HeldBack, Report, Side};

/// Why a sync or a diff failed. What was received until then stays, and the next sync goes on from
/// there.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SyncError {
    /// The link to the peer could not be made, or broke.
    #[error(transparent)]
    Link(#[from] LinkError),

    /// This side's [`Cancel`](crate::Cancel) was triggered.
    #[error("the sync was cancelled; sync again to resume")]
    Cancelled,

    /// The peer speaks another version of the protocol.
    #[error(
        "the peer speaks protocol version {theirs} and this side version {ours}; upgrade the older one"
    )]
    #[non_exhaustive]
    Version {
        /// This side's version.
        ours: u8,
        /// The peer's version.
        theirs: u8,
    },

    /// The peer is of a release that lacks what this sync needs.
    #[error("{feature} needs rangekv {release} or later on both sides; upgrade the older one")]
    #[non_exhaustive]
    OldPeer {
        /// What it lacks.
        feature: &'static str,
        /// The first release that has it.
        release: &'static str,
    },

    /// The link failed while a large value was on its way. All smaller ones travel first. The
    /// next sync goes on where this one stopped, unless the peer is of an older release.
    #[error(
        "the value of key {} in tree {} ({bytes} bytes) did not get through: {source}",
        quoted(key),
        quoted(tree)
    )]
    #[non_exhaustive]
    LargeValue {
        /// The tree's name.
        tree: Vec<u8>,
        /// The key.
        key: Vec<u8>,
        /// The value's length.
        bytes: usize,
        /// What became of the link.
        source: Box<LinkError>,
    },

    /// The two stores compute fingerprints in different ways.
    #[error(
        "this store uses the {ours} scheme and the peer the {theirs} scheme; copy one of them to the other's scheme"
    )]
    #[non_exhaustive]
    Scheme {
        /// The name of this store's scheme.
        ours: &'static str,
        /// The name of the peer's scheme.
        theirs: &'static str,
    },

    /// The two stores key their fingerprints with different secrets.
    #[error(
        "the peer's fingerprints are keyed with another label secret; copy one store to the other's secret"
    )]
    LabelSecret,

    /// The sync would write to a side that is read-only.
    #[error("{}", match side {
        Side::Here => "this side is read-only, by choice or for lack of permission to write its file, and the sync would write to it; only its peer can receive records",
        Side::There => "the peer is read-only; pull from it instead",
    })]
    #[non_exhaustive]
    ReadOnly {
        /// The side that cannot be written.
        side: Side,
    },

    /// A tree was left out, because the two sides do not both have its merge function. All other
    /// trees were synced.
    #[error(
        "tree {} was not synced, because {} {}; the other trees were",
        quoted(tree),
        match side { Side::Here => "this side", Side::There => "the peer" },
        match name == DOCUMENTS {
            true => "cannot hold documents there, as it has plain records, an older format or an older release".into(),
            false => format!("lacks its merge function {name:?}"),
        }
    )]
    #[non_exhaustive]
    Merge {
        /// The first tree that was left out.
        tree: Vec<u8>,
        /// The name of the merge function.
        name: String,
        /// A side that lacks the function.
        side: Side,
        /// What the sync of the other trees did, and what it held back.
        report: Box<Report>,
    },

    /// A tree holds documents in the peer, and other records in this store. Nothing has moved.
    #[error(
        "tree {} holds documents in the peer, and plain records here; export them, drop the tree and \
         import them as documents, or sync only the other trees",
        quoted(tree)
    )]
    #[non_exhaustive]
    NotDocuments {
        /// The tree's name.
        tree: Vec<u8>,
    },

    /// An [atomic](crate::SyncOptions::atomic) sync would have to leave a tree out. Nothing has moved.
    #[error(
        "an atomic sync needs all of its trees, but the two sides do not both have the documents or the \
         merge function of tree {}; mend that, or name the other trees",
        quoted(tree)
    )]
    #[non_exhaustive]
    NotWhole {
        /// The tree's name.
        tree: Vec<u8>,
    },

    /// The [audit](crate::ServerOptions::audit) failed, so the writes that it was given were not made.
    #[error("cannot audit the client's writes: {source}")]
    #[non_exhaustive]
    Audit {
        /// The callback's error.
        source: std::io::Error,
    },

    /// The peer broke the protocol.
    #[error("the peer broke the protocol: it sent {detail}")]
    #[non_exhaustive]
    Protocol {
        /// What it sent.
        detail: String,
    },

    /// The peer failed, and said why.
    #[error("the peer failed: {reason}")]
    #[non_exhaustive]
    Peer {
        /// The peer's own message, with control characters escaped.
        reason: String,
        /// Whether another writer kept the peer's store busy, so that a later try may succeed.
        busy: bool,
    },

    /// The sync asks for more than the [rights](crate::Rights) of the side that starts it allow.
    /// Nothing has moved.
    #[error("{reason}")]
    #[non_exhaustive]
    Denied {
        /// What the sync needs, and the grants that there are.
        reason: String,
    },

    /// A [hand-over](crate::SyncOptions::evict) has reached the file that it comes from.
    #[error("the peer is this very store, so its records cannot be handed over to it")]
    SameStore,

    /// A [hand-over](crate::SyncOptions::evict) stopped evicting, because another store may be
    /// counting on this one's copy of a record. A later try goes on.
    #[error(
        "stopped evicting, because another store handed records over to this one meanwhile; try again"
    )]
    Crossed,

    /// The callback of [`on_replace`](crate::SyncOptions::on_replace) failed, so the records that
    /// it was given were not replaced.
    #[error("cannot save the records that the sync would replace: {source}")]
    #[non_exhaustive]
    Save {
        /// The callback's error.
        source: std::io::Error,
    },

    /// A [`Server`](crate::Server)'s path no longer names a store that it can open.
    #[error("{} was deleted, moved or replaced while it was being served, and no store can be opened there; put one back and restart the server", path.display())]
    #[non_exhaustive]
    Replaced {
        /// The store's path.
        path: PathBuf,
    },

    /// The peer of a [`Follower`](crate::Follower) holds back a record of this store's, and has all
    /// the others that it does not hold back.
    #[error(
        "the peer holds back key {} of tree {}, which is {}",
        quoted(&record.key),
        quoted(&record.tree),
        match record.reason {
            HoldReason::Future => "dated in the peer's future; correct the wrong clock".into(),
            HoldReason::Late => "older than the peer's purge; write it again, or keep or drop late records".into(),
            HoldReason::Rejected => format!("rejected: {}", printable(record.message.as_deref().unwrap_or_default())),
        }
    )]
    #[non_exhaustive]
    HeldBack {
        /// One of the records.
        record: Box<HeldBack>,
    },

    /// A wait for a [`Follower`](crate::Follower) has timed out. The follower goes on.
    #[error("not synced within {waited:.1?}: the follower is {status}")]
    #[non_exhaustive]
    NotSynced {
        /// The time-out.
        waited: Duration,
        /// Its state and last error, in words.
        status: String,
    },

    /// A [`Follower`](crate::Follower) has stopped for a fault on this side.
    #[error("the follower has stopped: {reason}")]
    #[non_exhaustive]
    Stopped {
        /// The fault's own message.
        reason: String,
    },

    /// The session was used after it had failed.
    #[error("the sync has already failed; start a new one")]
    Over,

    /// The options ask for something that cannot be done.
    #[error("cannot sync: {problem}")]
    #[non_exhaustive]
    Options {
        /// What is wrong with them.
        problem: &'static str,
    },
}
