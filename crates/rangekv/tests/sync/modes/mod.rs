//! The syncs that do more or less than merge both ways: mirrors, hand-overs and metered ones.

mod handing_over;
mod metered;
mod mirrors;
