//! Letting new writes pass the streams that the sync of a live link is still moving.
//!
//! The two sides compare again, while the streams stay open. The live phase pushes whatever has been
//! written since the sync began, so such a comparison may leave any offer to that.

use super::Exchange;
use crate::error::Result;
use crate::report::Side;
use crate::sync::job::Sequel;
use crate::sync::transfer::Context;
use crate::sync::wire::StreamId;

/// Each comparison would find again the records that changed nothing, those of streams among them.
const MAX_NEEDLESS_RECORDS: u64 = 1024;

#[derive(Default)]
pub(super) struct Overtaking {
    /// Where the numbers of our streams and of the peer's stood at the first time. Only the earlier
    /// streams are overtaken, or steady writes would keep the sync from ending.
    first_ids: Option<[StreamId; 2]>,
    /// Whether each side has sent pieces since this comparison began.
    pub has_pieces: [bool; 2],
    /// How many records had changed nothing by then.
    needless: u64,
}

impl Exchange {
    pub(super) fn may_overtake(&self) -> bool {
        self.context.terms.follows
            && !self.context.terms.is_atomic
            && self.job.sequel() == Sequel::Pushes
            && self.overtaking.has_pieces.contains(&true)
    }

    /// Whether only streams are left, and the store has news.
    pub(super) fn keeps_writes_waiting(&mut self) -> Result<bool> {
        let Self { sender, receiver, overtaking, .. } = &*self;
        let (outbox, inbox) = (&sender.outbox, &receiver.inbox);
        let [ours, theirs] = overtaking.first_ids.unwrap_or([outbox.next_id, inbox.next_id]);
        let is_busy = sender.has_more()
            || sender.awaits_verdicts()
            || !receiver.is_idle()
            || (outbox.has_pieces() && !overtaking.has_pieces[Side::Here as usize]);
        let is_due = self.may_overtake()
            && !self.is_settled
            // The new comparison would pass over a large value that was rejected, and so forget that.
            && !self.context.ledger.has_new_rejections()
            && (outbox.first_open() < ours || inbox.first_open() < theirs)
            && receiver.takes_large
            && !is_busy
            && self.needless_records().saturating_sub(overtaking.needless) < MAX_NEEDLESS_RECORDS;
        let (streamed, Context { store, terms, reconciler, .. }) =
            (receiver.streamed, &mut *self.context);
        Ok(is_due
            && terms.sends(Side::Here)
            && reconciler.set_mut().is_outdated(store, &terms.scopes, streamed)?)
    }

    /// Whether pieces wait, so as not to slow down a comparison that overtakes.
    pub(super) fn holds_pieces(&self) -> bool {
        // Too many open streams may be what keeps the rest of the surplus back.
        self.overtaking.first_ids.is_some() && !self.receiver.takes_large && !self.sender.has_more()
    }

    pub(super) fn note_comparison(&mut self, overtakes: bool) {
        let ids = [self.sender.outbox.next_id, self.receiver.inbox.next_id];
        self.overtaking = Overtaking {
            first_ids: overtakes.then(|| self.overtaking.first_ids.unwrap_or(ids)),
            has_pieces: [false; 2],
            needless: self.needless_records(),
        };
    }

    fn needless_records(&self) -> u64 {
        let ledger = &self.context.ledger;
        let changes = ledger.ours.report.received.saturating_add(ledger.changes_there());
        ledger.records.saturating_sub(changes)
    }
}
