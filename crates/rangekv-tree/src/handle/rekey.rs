//! Changing the user's key, in a turn of its own.

use std::sync::Arc;
use std::time::Duration;

use super::{Request, Shared};
use crate::commit::Header;
use crate::file::{StoreFile, poll};
use crate::{Error, Key, Result, Warning};

/// How long a reader gives a writer to get from one header to the other.
const REKEY_IN_PASSING: Duration = Duration::from_millis(250);

impl Shared {
    pub fn rekey(self: &Arc<Self>, key: &Key) -> Result<bool> {
        self.change_headers(|file| Header::rekey(file, key))
    }

    /// Deals with a change of the key that was cut short, in a file that was just opened.
    pub fn settle_key(self: &Arc<Self>) -> Result<()> {
        let file = &self.pager.file;
        let is_whole = || Header::split_by_rekey(file).map(|split| split.is_none());
        if is_whole()? {
            return Ok(());
        }
        let is_settled = match self.change_headers(Header::settle_key) {
            Err(Error::ReadOnly { .. } | Error::Busy { .. }) => false,
            Err(error) if error.is_disk_full() => false,
            settled => settled?,
        };
        // The change may have been under way, and not cut short.
        poll(REKEY_IN_PASSING, || Ok(!file.others_at_work()? || is_whole()?))?;
        if is_settled || !is_whole()? {
            (self.config.on_warning)(&Warning::RekeyCutShort {
                path: file.path.clone(),
                is_settled,
            });
        }
        Ok(())
    }

    fn change_headers(
        self: &Arc<Self>,
        change: impl FnOnce(&StoreFile) -> Result<bool>,
    ) -> Result<bool> {
        let turn = self.turn(Request::within(self.config.lock_timeout))?;
        // A deferred commit is synced only by way of its slot, so that recovery can mend a failure.
        self.make_durable(&turn.pin_latest()?.head)?;
        let changed = change(&self.pager.file)?;
        self.pager.file.check_in_place().map(|()| changed)
    }
}
