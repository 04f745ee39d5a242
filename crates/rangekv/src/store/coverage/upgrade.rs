//! Converting what a store of format 1 or 2 knows of its coverage, as it becomes format 3.

use crate::error::Result;
use crate::store::writer::Writer;

impl Writer {
    /// Runs in the commit that makes the store format 3.
    pub(in crate::store) fn convert_coverage(&mut self) -> Result<()> {
        Ok(())
    }
}
