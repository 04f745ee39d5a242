//! The one place that says whether an error is worth another try.
//!
//! It goes by the error's type. Where the type does not tell, `wording` reads the text.

use std::io::ErrorKind;

use super::link::LinkError;
use super::sync::SyncError;
use super::wording;
use super::{Error, StorageError};

pub(crate) enum ErrorClass {
    /// A later try may succeed though nobody has mended anything. Every kind of sync tries again.
    Passing,
    /// Someone has to mend it, as with a full disk. Only a follower waits for that.
    Lasting,
    /// No further try could help. It has a copy of the error, for one of those who wait.
    Final(Error),
}

impl Error {
    /// Whether no further try could mend this, so that it stops a [`Follower`](crate::Follower). An
    /// application that carries a [`LiveSession`](crate::LiveSession) reconnects after any other.
    pub fn stops_a_follower(&self) -> bool {
        matches!(self.class(), ErrorClass::Final(_))
    }

    pub(crate) fn may_pass(&self) -> bool {
        matches!(self.class(), ErrorClass::Passing)
    }

    /// Whether something on the way has answered in the peer's place. If the same address has led to
    /// the peer before, that may well end: it is how a hotel's login page or a proxy's restart looks.
    pub(crate) fn is_from_the_way(&self) -> bool {
        matches!(self, Self::Sync(SyncError::Link(LinkError::Http { .. } | LinkError::Tls { .. })))
    }

    /// Whether it says no more than that the peer hung up.
    pub(crate) fn is_hang_up(&self) -> bool {
        matches!(self, Self::Sync(SyncError::Link(LinkError::Closed)))
    }

    pub(crate) fn class(&self) -> ErrorClass {
        use StorageError::{Busy, Inherited, Moved, Poisoned};
        match self {
            Self::Storage(Busy { .. }) => ErrorClass::Passing,
            // The handle is of no further use, or the options do not suit the store.
            Self::Storage(Inherited { .. } | Moved { .. } | Poisoned { .. })
            | Self::MergeEvict { .. } => ErrorClass::Final(stopped(self).into()),
            Self::Sync(sync) => sync.class(),
            Self::Archive(archive) if archive.is_final() => ErrorClass::Final(stopped(self).into()),
            Self::Archive(archive) => passing_if(archive.may_pass()),
            _ => ErrorClass::Lasting,
        }
    }
}

impl SyncError {
    fn class(&self) -> ErrorClass {
        let copy = match *self {
            Self::Link(ref link) => return link.class(),
            Self::LargeValue { ref source, .. } => {
                return passing_if(matches!(source.class(), ErrorClass::Passing));
            }
            Self::Crossed => return ErrorClass::Passing,
            Self::Peer { ref reason, busy } => {
                return passing_if(busy || wording::farewell_may_pass(reason));
            }
            Self::Cancelled => Self::Cancelled,
            Self::Version { ours, theirs } => Self::Version { ours, theirs },
            Self::OldPeer { feature, release } => Self::OldPeer { feature, release },
            Self::Scheme { ours, theirs } => Self::Scheme { ours, theirs },
            Self::LabelSecret => Self::LabelSecret,
            Self::ReadOnly { side } => Self::ReadOnly { side },
            Self::Denied { ref reason } => Self::Denied { reason: reason.clone() },
            Self::Options { problem } => Self::Options { problem },
            Self::SameStore => Self::SameStore,
            Self::Stopped { ref reason } => Self::Stopped { reason: reason.clone() },
            _ => return ErrorClass::Lasting,
        };
        ErrorClass::Final(copy.into())
    }
}

impl LinkError {
    fn class(&self) -> ErrorClass {
        use LinkError::{Busy, Closed, Connect, Io, NoProgress, PeerBusy, Silent};
        let copy = match *self {
            Connect { ref source, .. } if source.kind() == ErrorKind::InvalidInput => {
                return ErrorClass::Final(stopped(self).into());
            }
            Connect { .. } | Closed | Io { .. } | Busy => return ErrorClass::Passing,
            Silent { .. } | NoProgress { .. } | PeerBusy { .. } => return ErrorClass::Passing,
            Self::Command { status, ref stderr } => match status.code() {
                // `rangekv serve` has failed, as for a wrong path.
                Some(2) => return passing_if(wording::serve_may_pass(stderr)),
                // The shell could not run the command.
                Some(126 | 127) => return ErrorClass::Lasting,
                // ssh exits with this both when it cannot connect and when it is not let in.
                Some(255) if wording::is_ssh_refusal(stderr) => {
                    Self::Command { status, stderr: stderr.clone() }
                }
                _ => return passing_if(!wording::is_ssh_refusal(stderr)),
            },
            // A time-out, too many requests, or a server that is down. 511 is a network's login page.
            Self::Http { status: 408 | 425 | 429 | 500 | 502..=504 | 520.., .. } => {
                return ErrorClass::Passing;
            }
            Self::Http { ref address, status, ref problem } => {
                Self::Http { address: address.clone(), status, problem: problem.clone() }
            }
            Self::Tls { ref address, ref problem } => {
                Self::Tls { address: address.clone(), problem: problem.clone() }
            }
            Self::Setting { ref what, ref problem } => {
                Self::Setting { what: what.clone(), problem: problem.clone() }
            }
            Self::WrongSecret => Self::WrongSecret,
            Self::LabelSecretNeeded => Self::LabelSecretNeeded,
            Self::Version { ours, theirs } => Self::Version { ours, theirs },
            _ => return ErrorClass::Lasting,
        };
        ErrorClass::Final(copy.into())
    }
}

fn passing_if(may_pass: bool) -> ErrorClass {
    if may_pass { ErrorClass::Passing } else { ErrorClass::Lasting }
}

/// Stands in for an error that cannot be copied.
fn stopped(cause: &impl ToString) -> SyncError {
    SyncError::Stopped { reason: cause.to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a plain sync tries again, and whether a follower does.
    fn tries_again(error: impl Into<Error>) -> (bool, bool) {
        let error = error.into();
        (error.may_pass(), !error.stops_a_follower())
    }

    #[test]
    fn a_follower_tries_again_after_more_than_a_sync_does() {
        let peer = |reason: &str| SyncError::Peer { reason: reason.to_owned(), busy: false };
        let connect =
            |kind: ErrorKind| LinkError::Connect { address: "".into(), source: kind.into() };
        let large = |source| SyncError::LargeValue { tree: vec![], key: vec![], bytes: 0, source };
        assert_eq!(tries_again(connect(ErrorKind::ConnectionRefused)), (true, true));
        assert_eq!(tries_again(large(LinkError::Closed.into())), (true, true));
        assert_eq!(tries_again(peer("it timed out after waiting 1.0s")), (true, true));
        assert_eq!(tries_again(SyncError::Crossed), (true, true));

        assert_eq!(tries_again(peer("its disk is full")), (false, true));
        assert_eq!(tries_again(large(LinkError::Tampered.into())), (false, true));
        assert_eq!(tries_again(Error::protocol("nonsense")), (false, true));

        assert_eq!(tries_again(connect(ErrorKind::InvalidInput)), (false, false));
        assert_eq!(tries_again(LinkError::WrongSecret), (false, false));
        assert_eq!(tries_again(SyncError::Cancelled), (false, false));
    }
}
