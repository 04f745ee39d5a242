//! Which Python exception each failure becomes. A failure is made without the GIL.

mod raised;

use std::io;

use pyo3::import_exception;
use pyo3::prelude::*;
use rangekv::{ArchiveError, LinkError, StorageError};

pub use self::raised::{Raised, describe};
use crate::convert::damaged_files;

import_exception!(rangekv._errors, BusyError);
import_exception!(rangekv._errors, ClosedError);
import_exception!(rangekv._errors, CorruptError);
import_exception!(rangekv._errors, DamagedArchiveError);
import_exception!(rangekv._errors, EncryptionKeyError);
import_exception!(rangekv._errors, Error);
import_exception!(rangekv._errors, FileError);
import_exception!(rangekv._errors, InvalidError);
import_exception!(rangekv._errors, MissingError);
import_exception!(rangekv._errors, ReadOnlyError);
import_exception!(rangekv._errors, StaleCursorError);
import_exception!(rangekv._errors, SyncError);

pub type Result<T> = std::result::Result<T, Failure>;

/// An exception, as a type that the library's errors convert to.
pub struct Failure(Box<PyErr>);

/// Nothing can be imported any more once the interpreter exits.
pub fn import_classes(py: Python<'_>) {
    py.get_type::<BusyError>();
    py.get_type::<ClosedError>();
    py.get_type::<CorruptError>();
    py.get_type::<DamagedArchiveError>();
    py.get_type::<EncryptionKeyError>();
    py.get_type::<Error>();
    py.get_type::<FileError>();
    py.get_type::<InvalidError>();
    py.get_type::<MissingError>();
    py.get_type::<ReadOnlyError>();
    py.get_type::<StaleCursorError>();
    py.get_type::<SyncError>();
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self(Box::new(error))
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        *failure.0
    }
}

impl From<rangekv::Error> for Failure {
    #[cold]
    fn from(error: rangekv::Error) -> Self {
        use rangekv::Error as E;
        if let Some(exception) = raised::take_exception(&error) {
            return exception.into();
        }
        let message = describe(&error);
        Self::from(match &error {
            E::Storage(cause) => of_storage(cause, message),
            E::Sync(cause) => of_sync(cause, message),
            E::Archive(cause) => of_archive(cause, message),
            E::Io { source, .. } => of_io(source, message),
            E::TooManyDeletes { .. } | E::LostAtSource { .. } => SyncError::new_err(message),
            E::BeyondRepair { .. } | E::DamageOutOfScope { .. } => CorruptError::new_err(message),
            E::StaleCursor { .. } => StaleCursorError::new_err(message),
            E::WrongScheme { .. }
            | E::ChangeOptions { .. }
            | E::Document { .. }
            | E::Encode { .. }
            | E::MergeConflict { .. }
            | E::BadKey { .. }
            | E::EmptySecret
            | E::IndexName { .. }
            | E::MergeName { .. }
            | E::RestoreOptions { .. }
            | E::FutureHorizon { .. }
            | E::DropDefaultTree => InvalidError::new_err(message),
            _ => Error::new_err(message),
        })
    }
}

fn of_storage(error: &StorageError, message: String) -> PyErr {
    use StorageError as E;
    match error {
        E::Io { source, .. } => of_io(source, message),
        E::Missing { .. } => MissingError::new_err(message),
        E::Corrupt { .. } => CorruptError::new_err(message),
        E::KeyNeeded { .. } | E::WrongKey { .. } | E::NotEncrypted { .. } => {
            EncryptionKeyError::new_err(message)
        }
        E::TooLarge { .. } | E::TooOldToEncrypt { .. } => InvalidError::new_err(message),
        E::ReadOnly { .. } => ReadOnlyError::new_err(message),
        E::Busy { .. } | E::UpgradeRefused { .. } => BusyError::new_err(message),
        E::Inherited { .. } | E::Aborted { .. } => ClosedError::new_err(message),
        _ => FileError::new_err(message),
    }
}

fn of_sync(error: &rangekv::SyncError, message: String) -> PyErr {
    use rangekv::SyncError as E;
    match error {
        E::Link(LinkError::SecretFile { source, .. }) => of_io(source, message),
        E::Link(
            LinkError::Address { .. }
            | LinkError::BadSecret { .. }
            | LinkError::Access { .. }
            | LinkError::Setting { .. },
        )
        | E::Options { .. } => InvalidError::new_err(message),
        _ => SyncError::new_err(message),
    }
}

fn of_archive(error: &ArchiveError, message: String) -> PyErr {
    use ArchiveError as E;
    /// The same on every system.
    const EEXIST: i32 = 17;
    match error {
        E::Missing { .. } => MissingError::new_err(message),
        E::Exists { .. } => FileError::new_err((EEXIST, message)),
        E::Format { .. } => FileError::new_err(message),
        E::Static => ReadOnlyError::new_err(message),
        E::Secret { .. } => EncryptionKeyError::new_err(message),
        E::Damaged { files, .. } => DamagedArchiveError::new_err((message, damaged_files(files))),
        E::NoState { .. } | E::NoTree { .. } => InvalidError::new_err(message),
        E::Io { source, .. } if source.kind() == io::ErrorKind::NotFound => {
            MissingError::new_err(message)
        }
        // Only a folder's failures have a number. A host's are those of a link.
        E::Io { source, .. } if source.raw_os_error().is_some() => of_io(source, message),
        _ => SyncError::new_err(message),
    }
}

pub fn of_io(error: &io::Error, message: String) -> PyErr {
    match (error.kind(), error.raw_os_error()) {
        (io::ErrorKind::NotFound, _) => MissingError::new_err(message),
        (_, Some(number)) => FileError::new_err((number, message)),
        (_, None) => FileError::new_err(message),
    }
}
