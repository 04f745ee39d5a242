//! Giving a store the latest format, in one commit.

use crate::error::Result;
use crate::store::handle::Store;
use crate::store::options::Durability;
use crate::store::writer::Writer;

impl Store {
    /// Makes the file format 3, which releases 0.1 and 0.2 cannot open. Returns `false` if it had
    /// that format already. There is no way back, so take a [`backup`](Self::backup) first.
    ///
    /// It is one durable commit that rewrites no records, and is safe to interrupt. It fails while
    /// a program with an older release has the file open for writing, or is reading it. Handles of
    /// this release may stay open.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let store = rangekv::Options::new().format(1).temporary()?;
    /// assert!(store.upgrade()?);
    /// assert_eq!(store.format()?, 3);
    /// # Ok(()) }
    /// ```
    pub fn upgrade(&self) -> Result<bool> {
        let _span = tracing::info_span!("upgrade", path = ?self.path()).entered();
        let mut writer = Writer::begin(&self.shared, b"")?;
        if writer.txn.base().format() == 3 {
            return Ok(false);
        }
        writer.txn.require_format_3()?;
        writer.convert_coverage()?;
        writer.commit_with(Durability::Durable).map(|()| true)
    }
}
