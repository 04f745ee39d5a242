//! The syncs that do more or less than merge both ways: mirrors, hand-overs, metered ones, and
//! those with a limit on deletes.

mod delete_limits;
mod handing_over;
mod metered;
mod mirrors;
