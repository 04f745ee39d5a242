//! Archives.

mod files;

pub use self::files::{ArchiveFiles, FileCall, FileInfo};
