//! Horizons, and what a store has forgotten.

pub(super) mod dropped;
mod evict;
mod forgotten;
mod purge;
mod tickets;

pub(crate) use self::evict::eviction_mark;
pub(crate) use self::forgotten::Forgotten;
pub use self::purge::PurgeReport;
pub(crate) use self::tickets::Ticket;
