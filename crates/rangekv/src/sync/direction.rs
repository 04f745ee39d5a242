//! The directions of a sync.

/// Which way records move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Direction {
    /// Both ways, so that the stores end equal.
    #[default]
    Both,
    /// Only from the peer to this store. The peer is not written.
    Pull,
    /// Only from this store to the peer.
    Push,
    /// Makes this store's scope equal to the peer's, which is not written. Local edits lose, and
    /// keys that the peer has no record of go without tombstones. The horizon of a whole tree
    /// becomes the peer's. Records from the future are still held back.
    ///
    /// A mirror first counts what it would remove, and refuses more than
    /// [`max_delete`](crate::SyncOptions::max_delete). The count is a session of its own, so on a
    /// stream of the caller's the other end must answer again and again until the stream ends.
    Mirror,
}
