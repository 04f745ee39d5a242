//! Records, versions, the clock, schemes, and the judge of what wins. This is the lowest floor: it
//! uses nothing else in the crate.

mod clock;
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
pub use self::judge::HoldReason;
pub(crate) use self::judge::{Precedence, Rule, Window, Winner, winner};
pub(crate) use self::policy::{EvictionMark, MAX_MERGE_NAME_BYTES, Merge, MergeFn, Policy};
pub(crate) use self::scheme::Labelling;
pub use self::scheme::{Fingerprint, Scheme};
pub use self::version::{Record, Version};
pub(crate) use self::version::{RecordRef, entry};
