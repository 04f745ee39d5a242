//! Arguments that several commands share.

mod archive;
mod globals;
mod keys;
mod quantity;
mod scope;
pub mod time;

pub use self::archive::ArchiveFlags;
pub use globals::Globals;
pub use keys::PeerKey;
pub use quantity::{parse_seconds, parse_size, scaled};
pub use scope::{Bounds, RangeFlags, ScopeFlags, TreeName, require_tree};
pub use time::parse_time;
