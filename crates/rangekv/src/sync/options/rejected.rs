//! The choice for records that the peer refuses.

/// What becomes of a record that the peer's [check](crate::ServerOptions::check) has refused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rejected {
    /// It stays in this store, and each sync reports it. It is not sent again until its key is
    /// written, or the peer's server is restarted.
    #[default]
    Hold,
    /// Likewise, but it is sent again all the same, as after something has changed that the check reads.
    Retry,
    /// The peer's record takes its place, or it goes without a tombstone if the peer has none. A
    /// document loses all its edits that the peer lacks. [`on_replace`](crate::SyncOptions::on_replace)
    /// gets the loser, and a [limit on deletes](crate::SyncOptions::max_delete) counts it if it goes.
    ///
    /// An [atomic](crate::SyncOptions::atomic) sync **reverts all that the peer lacks**, as the
    /// peer has refused the whole. A record in a range that is only pushed is held.
    Revert,
}
