//! How many keys a mirror or a refresh may remove, so that a wrong source does not wipe a store.

use crate::error::{Error, Result};

/// So many keys may go by default, however few a tree has.
const FEW_KEYS: u64 = 100;

/// The most keys to remove from one tree: the caller's number, or else half of those in scope.
#[derive(Clone, Copy, Default)]
pub(crate) struct DeleteLimit(pub Option<u64>);

impl DeleteLimit {
    /// Refuses to remove `keys` of the `live` keys that `tree` has in scope, if that is too many.
    pub fn check(self, tree: &[u8], keys: u64, live: u64) -> Result<()> {
        let limit = self.0.unwrap_or((live / 2).max(FEW_KEYS));
        if keys > limit {
            return Err(Error::TooManyDeletes { tree: tree.to_vec(), keys, live, limit });
        }
        Ok(())
    }
}
