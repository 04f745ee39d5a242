//! Records, versions, the clock, schemes, and the judge of what wins. This is the lowest floor: it
//! uses nothing else in the crate.

pub(crate) mod clock;
mod hash;
pub(crate) mod judge;
mod lanes;
#[cfg(test)]
mod platform;
pub(crate) mod policy;
pub(crate) mod scheme;
pub(crate) mod version;

pub(crate) use self::clock::{Clock, WallClock};
pub(crate) use self::judge::{Precedence, Window, Winner, winner};
pub(crate) use self::policy::{EvictionMark, MAX_MERGE_NAME_BYTES, Merge, MergeFn, Policy};
pub(crate) use self::version::entry;
pub use judge::HoldReason;
pub use scheme::{Fingerprint, Scheme};
pub use version::{Record, Version};
