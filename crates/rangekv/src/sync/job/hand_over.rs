//! A hand-over: a push that compares nothing. Every record in scope gets a receipt, and the giver
//! evicts each one that the taker has confirmed to be on its disk.

use std::collections::VecDeque;

use crate::error::Result;
use crate::record::RecordRef;
use crate::store::Store;
use crate::store::replica::{Applier, Confirmed, Hold, Ticket};
use crate::sync::terms::Terms;
use crate::sync::transfer::{Cargo, Context, Intake};
use crate::sync::wire::{Request, Verdict};

pub(crate) enum HandOver {
    Give(Giver),
    Take(Taker),
}

pub(crate) struct Giver {
    ticket: Ticket,
    /// Those of the peer's current turn, each with the rank of our record.
    receipts: Vec<(u64, Verdict)>,
    /// How many of our records had changed the peer before that turn.
    sent: u64,
    /// For each record in the batch, whether it has lost to one of the peer's.
    has_lost: VecDeque<bool>,
    /// Whether any of the records of a whole may have.
    is_in_doubt: bool,
}

pub(crate) struct Taker {
    /// For the changes that are written. Receipts go out only after the commit, and a commit that
    /// fails ends the session.
    receipts: VecDeque<Verdict>,
    tells_losers: bool,
}

impl HandOver {
    /// The turns are short, so that the giver frees room as it goes.
    pub(super) const CARGO: Cargo = Cargo::Receipted { turn_bytes: 8 << 20 };

    pub(super) fn give(request: &Request) -> Self {
        let (receipts, sent, has_lost) = Default::default();
        Self::Give(Giver { ticket: ticket(request), receipts, sent, has_lost, is_in_doubt: false })
    }

    pub(super) fn take(store: &Store, request: &Request) -> Result<Self> {
        ticket(request).refuse_own(store)?;
        Ok(Self::Take(Taker { receipts: VecDeque::new(), tells_losers: request.seeded }))
    }

    pub(super) fn open(&self, context: &Context) -> Result<()> {
        let Context { store, cancel, terms, .. } = context;
        terms.ours.check_evictable()?;
        match self {
            Self::Give(giver) if terms.ours.records > 0 => giver.ticket.issue(store, cancel),
            _ => Ok(()),
        }
    }

    /// Evicts what the peer has confirmed in the turn that it has just ended.
    pub(super) fn settle_receipts(&mut self, context: &mut Context) -> Result<()> {
        let (Self::Give(giver), false) = (&mut *self, context.terms.is_atomic) else {
            return Ok(());
        };
        let (receipts, sent) =
            (std::mem::take(&mut giver.receipts), context.ledger.changes_there());
        // Release 0.2 confirms a record that has lost like one that has won. If its count of changes
        // falls short, any of them may have lost, and a caller that saves losers gets them all.
        let confirmed = receipts.iter().filter(|(_, receipt)| *receipt == Verdict::Confirm).count();
        let changes = sent.saturating_sub(std::mem::replace(&mut giver.sent, sent));
        let is_in_doubt = changes < confirmed as u64 && context.on_replace.is_some();
        let has_lost =
            |receipt| receipt == Verdict::Beaten || (receipt == Verdict::Confirm && is_in_doubt);
        giver.has_lost.extend(receipts.iter().map(|&(_, receipt)| has_lost(receipt)));
        receipts.into_iter().try_for_each(|(rank, _)| context.settle(rank, self))
    }

    /// An atomic hand-over has no receipts. It evicts everything, once the peer has committed that.
    pub(super) fn settle_whole(&mut self, context: &mut Context) -> Result<()> {
        let Self::Give(giver) = self else { return Ok(()) };
        if !context.terms.is_atomic || context.ledger.held_there() > 0 {
            return Ok(());
        }
        let records = context.forest().len();
        giver.is_in_doubt =
            context.ledger.changes_there() < records && context.on_replace.is_some();
        (0..records).try_for_each(|rank| context.settle(rank, self))?;
        context.commit(self)
    }
}

impl Taker {
    fn note(&mut self, confirmed: Option<Confirmed>) {
        self.receipts.push_back(match confirmed {
            None => Verdict::Skip,
            Some(Confirmed::Had) if self.tells_losers => Verdict::Had,
            Some(Confirmed::Beaten) if self.tells_losers => Verdict::Beaten,
            Some(_) => Verdict::Confirm,
        });
    }
}

/// The first half of the nonce.
fn ticket(request: &Request) -> Ticket {
    Ticket(std::array::from_fn(|index| request.nonce[index]))
}

impl Intake for HandOver {
    fn write(
        &mut self,
        applier: &mut Applier,
        record: RecordRef<'_>,
        _: &Terms,
    ) -> Result<Option<Hold>> {
        let confirmed = applier.confirm(record)?;
        if let Self::Take(taker) = self {
            taker.note(confirmed.as_ref().ok().copied());
        }
        Ok(confirmed.err())
    }

    fn settle(&mut self, applier: &mut Applier, ours: RecordRef<'_>, terms: &Terms) -> Result<()> {
        match self {
            Self::Give(giver) => applier.evict(
                ours,
                &terms.scopes,
                giver.ticket,
                giver.has_lost.pop_front().unwrap_or(giver.is_in_doubt),
            ),
            Self::Take(taker) => {
                applier.vouch(ours).map(|stands| taker.note(stands.then_some(Confirmed::Beaten)))
            }
        }
    }

    fn receipts(&mut self) -> Option<&mut VecDeque<Verdict>> {
        if let Self::Take(taker) = self { Some(&mut taker.receipts) } else { None }
    }

    fn take_receipt(&mut self, rank: u64, receipt: Verdict) {
        if let Self::Give(giver) = self {
            giver.receipts.push((rank, receipt));
        }
    }
}
