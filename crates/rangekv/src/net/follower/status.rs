//! What a follower tells its application.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::error::Error;
use crate::report::Report;

/// What a [`Follower`](crate::Follower) is doing. It displays as its name in lower case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum FollowState {
    /// It is making a link to the peer.
    #[default]
    Connecting,
    /// It is reconciling: on a new link, or later for more than a second.
    Syncing,
    /// It has caught up, and passes changes on as they happen.
    Live,
    /// The link has failed, and it is pausing before the next try.
    Waiting,
    /// It was cancelled, or has met an error that no further try would mend.
    Stopped,
    /// The peer has more deletes for it than its [limit](crate::SyncOptions::max_delete) allows, and
    /// it applies none of them. It keeps trying, after pauses, and other records move with each try.
    Blocked,
}

impl fmt::Display for FollowState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Connecting => "connecting",
            Self::Syncing => "syncing",
            Self::Live => "live",
            Self::Waiting => "waiting",
            Self::Stopped => "stopped",
            Self::Blocked => "blocked",
        })
    }
}

/// How a [`Follower`](crate::Follower) stands with its peer. The counts are since it began.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FollowStatus {
    /// What it is doing.
    pub state: FollowState,
    /// Whether a sync has run to its end.
    pub first_sync_done: bool,
    /// For how long the two stores may have differed: since the oldest commit that the peer has not
    /// confirmed, or since a link that has failed was last heard from. Zero while they are in step.
    pub lag: Duration,
    /// Why the last link failed, until the follower is live again. While it is live, the error of a
    /// tree that is left out for its merge function.
    pub last_error: Option<Arc<Error>>,
    /// Whether the peer cannot be followed, so that plain syncs are repeated.
    pub repeats_syncs: bool,
    /// The records that changed the peer.
    pub sent: u64,
    /// The records that changed this store.
    pub received: u64,
    /// The records that either side holds back at present.
    pub held_back: u64,
    /// This store's changes that stay here, because their ranges are only pulled.
    pub unsent: u64,
    /// The live keys that the limit on deletes counted when it last refused, until the follower is
    /// live again.
    pub refused_deletes: u64,
    /// The bytes that went to the peer.
    pub bytes_sent: u64,
    /// The bytes that came from the peer.
    pub bytes_received: u64,
}

/// Something that a [`Follower`](crate::Follower)'s application may want to log.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum FollowEvent {
    /// Its state has changed. This is its status at that moment.
    State(FollowStatus),
    /// The peer cannot be followed, as one of release 0.1 cannot, so plain syncs are repeated.
    RepeatsSyncs,
    /// Records have been held back, reverted, stranded or left unsent, horizons refused, or grants lost, that
    /// no earlier event told of.
    Attention(Box<Report>),
}
