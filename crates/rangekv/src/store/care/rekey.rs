//! Whether a store is encrypted, and changing its key.

use crate::error::Result;
use crate::secret::EncryptionKey;
use crate::store::handle::Store;

impl Store {
    /// Whether the store was made with an [encryption key](crate::Options::encryption_key).
    pub fn is_encrypted(&self) -> bool {
        self.database().is_encrypted()
    }

    /// Makes `new` the only key that opens this encrypted store. It rewrites no records, and handles
    /// that are open go on. If it is cut short, the old key or the new one opens the store, so keep
    /// both until it has returned. Returns `false` if the store had that key already.
    ///
    /// If another handle has changed the key since this one was opened, it fails as for a wrong key.
    ///
    /// The records stay under the same *data key*, which the user's key only wraps. Someone who has
    /// the old key and any earlier copy or backup of the file can therefore read this one too, now
    /// and later. [`copy_with`](Self::copy_with) makes a store with a new data key.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// # let (old, new) = (rangekv::EncryptionKey::new([1; 32])?, rangekv::EncryptionKey::new([2; 32])?);
    /// let store = rangekv::Options::new().encryption_key(&old).temporary()?;
    /// assert!(store.rekey(&new)?);
    /// # Ok(()) }
    /// ```
    pub fn rekey(&self, new: &EncryptionKey) -> Result<bool> {
        let _span = tracing::info_span!("rekey", path = ?self.path()).entered();
        Ok(self.database().rekey(&new.0)?)
    }
}
