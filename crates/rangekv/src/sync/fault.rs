//! The errors inside a session.

use rangekv_reconcile::Violation;
use rangekv_tree::Error as StorageError;

use crate::error::Error;
use crate::error::sync::SyncError;

/// An [`Error`] that `?` can also make from the reconciler's errors, which stay out of the public
/// interface.
pub(super) struct Fault(pub Error);

pub(super) type Fallible<T = ()> = Result<T, Fault>;

/// The peer sent something early or late, or left it out; `what` says which.
pub(super) fn untimely(what: &str) -> Fault {
    SyncError::Protocol { detail: what.to_owned() }.into()
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<StorageError> for Fault {
    fn from(error: StorageError) -> Self {
        Self(error.into())
    }
}

impl From<SyncError> for Fault {
    fn from(error: SyncError) -> Self {
        Self(error.into())
    }
}

impl From<Violation> for Fault {
    fn from(violation: Violation) -> Self {
        let detail = violation.to_string();
        SyncError::Protocol { detail }.into()
    }
}

impl From<rangekv_reconcile::Error<StorageError>> for Fault {
    fn from(error: rangekv_reconcile::Error<StorageError>) -> Self {
        match error {
            rangekv_reconcile::Error::Set(error) => error.into(),
            rangekv_reconcile::Error::Peer(violation) => violation.into(),
            // Our own keys are never too long, so the reconciler can have no other complaint.
            other => SyncError::Protocol { detail: other.to_string() }.into(),
        }
    }
}
