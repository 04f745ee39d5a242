//! Records, versions, the clock, schemes, documents, and the judge of what wins. This is the lowest floor: it
//! uses nothing else in the crate.

mod clock;
mod document;
mod hash;
mod judge;
mod lanes;
#[cfg(test)]
mod platform;
mod policy;
mod scheme;
mod version;

pub use rangekv_tree::{Bytes, MAX_KEY_BYTES, MAX_TREE_NAME_BYTES, MAX_VALUE_BYTES};

pub(crate) use self::clock::{Clock, WallClock};
pub(crate) use self::document::{Document, Edit, Json};
pub use self::judge::HoldReason;
pub(crate) use self::judge::{Precedence, Rule, Window, Winner, winner, winner_of};
pub(crate) use self::policy::{
    DOCUMENTS, EvictionMark, MAX_MERGE_NAME_BYTES, Merge, MergeError, MergeFn, Policy,
};
pub(crate) use self::scheme::Labelling;
pub use self::scheme::{Fingerprint, Scheme};
pub use self::version::{Record, Version};
pub(crate) use self::version::{RecordRef, entry};
