//! Changing the user's key, in a turn of its own.

use std::sync::Arc;
use std::time::Duration;

use super::{Request, Shared};
use crate::commit::Header;
use crate::file::StoreFile;
use crate::{Error, Key, Result, Warning};

impl Shared {
    pub fn rekey(self: &Arc<Self>, key: &Key) -> Result<bool> {
        self.change_headers(self.config.lock_timeout, |file| Header::rekey(file, key))
    }

    /// Deals with a change of the key that was cut short, in a file that was just opened.
    pub fn settle_key(self: &Arc<Self>) -> Result<()> {
        let file = &self.pager.file;
        // A writer at work may be making that very change.
        if Header::split_by_rekey(file)?.is_none() || file.others_at_work()? {
            return Ok(());
        }
        let is_settled = !self.config.read_only
            && match self.change_headers(Duration::ZERO, Header::settle_key) {
                Err(error) if error.is_disk_full() || matches!(error, Error::Busy { .. }) => false,
                settled => settled.map(|()| true)?,
            };
        (self.config.on_warning)(&Warning::RekeyCutShort { path: file.path.clone(), is_settled });
        Ok(())
    }

    fn change_headers<T>(
        self: &Arc<Self>,
        timeout: Duration,
        change: impl FnOnce(&StoreFile) -> Result<T>,
    ) -> Result<T> {
        let turn = self.turn(Request::within(timeout))?;
        // A deferred commit is synced only by way of its slot, so that recovery can mend a failure.
        self.make_durable(&turn.pin_latest()?.head)?;
        let changed = change(&self.pager.file)?;
        self.pager.file.check_in_place().map(|()| changed)
    }
}
