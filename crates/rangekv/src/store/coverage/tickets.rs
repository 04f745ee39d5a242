//! What keeps a hand-over from forgetting the last copy of a record.
//!
//! A store that hands over first commits a random *ticket*, which its hello carries. An answerer
//! that finds the ticket in its own store is that very file, by whatever path or link it was
//! reached. And a store that confirms a record which it had already may be handing that record over
//! itself, even to the same peer. So it voids its tickets in the commit before it confirms, and a
//! hand-over evicts only while its ticket stands.

use super::old::Parts;
use crate::cancel::Cancel;
use crate::error::{Result, SyncError};
use crate::record::Clock;
use crate::store::handle::Store;
use crate::store::writer::Writer;

/// So many hand-overs may run from one store at once. One more voids the oldest ticket.
const MAX_TICKETS: usize = 16;

#[derive(Clone, Copy)]
pub(crate) struct Ticket(pub [u8; 8]);

impl Ticket {
    pub fn issue(self, store: &Store, cancel: &Cancel) -> Result<()> {
        let mut writer = Writer::over(store.shared.await_turn(cancel)?, &store.shared, b"")?;
        let kept = tickets(writer.txn.base().note()).iter().take(MAX_TICKETS - 1);
        let all: Vec<_> = [&self.0].into_iter().chain(kept).copied().collect();
        writer.set_tickets(&all.concat());
        writer.commit()
    }

    pub fn refuse_own(self, store: &Store) -> Result<()> {
        match tickets(store.database().snapshot()?.note()).contains(&self.0) {
            true => Err(SyncError::SameStore.into()),
            false => Ok(()),
        }
    }

    pub(in crate::store) fn check_stands(self, writer: &Writer) -> Result<()> {
        match tickets(writer.txn.base().note()).contains(&self.0) {
            true => Ok(()),
            false => Err(SyncError::Crossed.into()),
        }
    }

    pub(in crate::store) fn void_all(writer: &mut Writer) {
        writer.set_tickets(&[]);
    }
}

/// They follow the clock in the store's note, the newest first.
fn tickets(note: &[u8]) -> &[[u8; 8]] {
    Parts::split(note).0.get(Clock::BYTES..).unwrap_or_default().as_chunks().0
}
