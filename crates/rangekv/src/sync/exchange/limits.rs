//! Which message the peer may send when, and how long it may be.

use rangekv_reconcile::Violation;

use super::Exchange;
use crate::error::{Error, Result};
use crate::report::Side;
use crate::store::replica::Place;
use crate::sync::job::Search;
use crate::sync::ledger::MAX_END_BYTES;
use crate::sync::opening::MAX_RANGES_BYTES;
use crate::sync::options::Late;
use crate::sync::recent::{MAX_LISTED_BYTES, MAX_RECENT_BYTES};
use crate::sync::wire::{MAX_PIECE_BYTES, MessageKind, Protocol, Verdict};

impl Exchange {
    /// How long a message of this kind may be, if the peer may send one now.
    pub fn limit_bytes(&self, kind: MessageKind) -> Result<usize> {
        let in_order =
            self.last_kind < Some(kind) || (self.last_kind == Some(kind) && kind.repeats());
        let (terms, listing) = (&self.context.terms, self.listing.as_ref());
        let is_known = terms.protocol == Protocol::Three || !kind.is_of_protocol_3();
        if !in_order || !is_known || self.greeted == (kind == MessageKind::Welcome) {
            return Err(Violation::Unasked("a message").into());
        }
        if self.sender.awaits_verdicts() && kind > MessageKind::Verdicts {
            return Err(Error::protocol("no verdicts on our offers"));
        }
        let is_their_list = listing.map(|listing| listing.is_up_to(Side::There, terms));
        match kind {
            MessageKind::Requested | MessageKind::Records
                if !self.context.terms.sends(Side::There) =>
            {
                Err(Violation::Unasked("a record").into())
            }
            MessageKind::Records if is_their_list == Some(false) => {
                Err(Violation::Unasked("a record").into())
            }
            MessageKind::Ranges if self.search != Search::Ranges || listing.is_some() => {
                Err(Violation::Unasked("a message").into())
            }
            MessageKind::Records | MessageKind::Ranges if self.ranges.is_some() => {
                Err(Violation::Unasked("a message").into())
            }
            // Only a late record that is kept comes in one piece, however large it is.
            MessageKind::Requested | MessageKind::Records
                if terms.protocol == Protocol::Three
                    && (kind == MessageKind::Records || terms.late != Late::Keep) =>
            {
                Ok(MAX_PIECE_BYTES)
            }
            MessageKind::Asks | MessageKind::Pieces => Ok(MAX_PIECE_BYTES),
            MessageKind::Again if self.job.syncs() => Ok(1),
            MessageKind::Recent => Ok(MAX_RECENT_BYTES),
            MessageKind::Listed if is_their_list == Some(true) => Ok(MAX_LISTED_BYTES),
            MessageKind::Place if self.acquaintance.awaits_place(&self.context) => Ok(Place::BYTES),
            MessageKind::Requested | MessageKind::Records => {
                Ok(self.sender.cargo.max_message_bytes())
            }
            MessageKind::Welcome => Ok(self.request.offered().max_greeting_bytes()),
            MessageKind::Verdicts => Ok(Verdict::MAX_PER_TURN),
            MessageKind::Ranges => Ok(MAX_RANGES_BYTES),
            MessageKind::End => Ok(MAX_END_BYTES),
            MessageKind::Claims if self.telling.awaits_any() => {
                Ok(Protocol::Three.max_greeting_bytes())
            }
            _ => Err(Violation::Unasked("a message").into()),
        }
    }
}
