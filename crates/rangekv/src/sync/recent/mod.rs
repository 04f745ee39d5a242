//! A sync with a known peer, in protocol 3.
//!
//! Two stores that were equal at their last sync differ only in what has arrived at either since. An
//! `acquaintance` knows when that was, and a `listing` sends those records by name, or for a
//! mirror only `mentions` them. Their keys are then set aside, and the reconciler compares the rest. That proves the result with one fingerprint,
//! and finds whatever a wrong bookmark has missed.

mod acquaintance;
mod listing;
mod mentions;

pub(super) use self::acquaintance::Acquaintance;
pub(super) use self::listing::{Listing, MAX_LISTED_BYTES, MAX_RECENT_BYTES, Taken};
