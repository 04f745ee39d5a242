//! The errors that end a follower. After any other it tries again, for ever.

use rangekv_tree::Error as StorageError;

use crate::error::Error;
use crate::error::link::LinkError;
use crate::error::sync::SyncError;
use crate::net::retry::may_pass;

/// What ssh exits with when the fault is its own.
const SSH_FAILED: i32 = 255;

impl Error {
    /// Whether no further try could mend this, so that it stops a [`Follower`](crate::Follower). An
    /// application that carries a [`LiveSession`](crate::LiveSession) reconnects after any other.
    pub fn stops_a_follower(&self) -> bool {
        copy_if_final(self).is_some()
    }
}

/// If `error` ends a follower, a copy of it for one of those who wait.
pub(super) fn copy_if_final(error: &Error) -> Option<Error> {
    use StorageError::{Inherited, Moved, Poisoned};
    let stopped = || SyncError::Stopped { reason: error.to_string() };
    let copy = match error {
        // The handle is of no further use, or the options do not suit the store.
        Error::Storage(Inherited { .. } | Moved { .. } | Poisoned { .. })
        | Error::MergeEvict { .. } => stopped(),
        Error::Sync(SyncError::Link(link)) => match *link {
            LinkError::WrongSecret => LinkError::WrongSecret.into(),
            LinkError::LabelSecretNeeded => LinkError::LabelSecretNeeded.into(),
            LinkError::Version { ours, theirs } => LinkError::Version { ours, theirs }.into(),
            LinkError::Command { status, ref stderr }
                if status.code() == Some(SSH_FAILED) && !may_pass(error) =>
            {
                LinkError::Command { status, stderr: stderr.clone() }.into()
            }
            LinkError::Connect { .. } if !may_pass(error) => stopped(),
            _ => return None,
        },
        Error::Sync(sync) => match *sync {
            SyncError::Cancelled => SyncError::Cancelled,
            SyncError::Version { ours, theirs } => SyncError::Version { ours, theirs },
            SyncError::OldPeer { feature } => SyncError::OldPeer { feature },
            SyncError::Scheme { ours, theirs } => SyncError::Scheme { ours, theirs },
            SyncError::LabelSecret => SyncError::LabelSecret,
            SyncError::ReadOnly { side } => SyncError::ReadOnly { side },
            SyncError::Denied { ref reason } => SyncError::Denied { reason: reason.clone() },
            SyncError::Options { problem } => SyncError::Options { problem },
            SyncError::SameStore => SyncError::SameStore,
            SyncError::Stopped { ref reason } => SyncError::Stopped { reason: reason.clone() },
            _ => return None,
        },
        _ => return None,
    };
    Some(copy.into())
}
