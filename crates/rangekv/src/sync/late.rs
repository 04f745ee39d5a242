//! The choice for late records, which both the options and the wire name.

/// What becomes of a *late* record: one older than the receiver's horizon, for a key that the
/// receiver lacks. It may be a deleted record coming back, or a write that was never seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Late {
    /// It is held back and reported.
    #[default]
    Hold,
    /// It gets a new version, and so spreads everywhere.
    Keep,
    /// It is removed from the store that has it, if the horizon comes from a replica that held all
    /// of the range and has dropped tombstones there. Any other is held back. A pull never writes
    /// the peer, so it holds the peer's late records back too.
    Drop,
}
