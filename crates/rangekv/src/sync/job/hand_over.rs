//! A hand-over: a push that compares nothing. Every record in scope gets a receipt, and the giver
//! evicts each one that the taker has confirmed to be on its disk.

use std::collections::VecDeque;

use crate::error::Result;
use crate::record::{HoldReason, RecordRef};
use crate::store::Store;
use crate::store::replica::{Applier, Ticket};
use crate::sync::terms::Terms;
use crate::sync::transfer::{Cargo, Context, Intake};
use crate::sync::wire::Request;

pub(crate) enum HandOver {
    Give(Ticket),
    /// For each change that is written and has no receipt yet, whether it can be confirmed. Receipts
    /// go out only after the commit, and a commit that fails ends the session.
    Take(VecDeque<bool>),
}

impl HandOver {
    /// The turns are short, so that the giver frees room as it goes.
    pub(super) const CARGO: Cargo = Cargo::Receipted { turn_bytes: 8 << 20 };

    pub(super) fn give(request: &Request) -> Self {
        Self::Give(ticket(request))
    }

    pub(super) fn take(store: &Store, request: &Request) -> Result<Self> {
        ticket(request).refuse_own(store).map(|()| Self::Take(VecDeque::new()))
    }

    pub(super) fn open(&self, context: &Context) -> Result<()> {
        let Context { store, cancel, terms, .. } = context;
        terms.ours.check_evictable()?;
        match self {
            Self::Give(ticket) if terms.ours.records > 0 => ticket.issue(store, cancel),
            _ => Ok(()),
        }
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
    ) -> Result<Option<HoldReason>> {
        let held = applier.confirm(record)?;
        self.receipts().into_iter().for_each(|receipts| receipts.push_back(held.is_none()));
        Ok(held)
    }

    fn settle(&mut self, applier: &mut Applier, ours: RecordRef<'_>, _: &Terms) -> Result<()> {
        match self {
            Self::Give(ticket) => applier.evict(ours, *ticket),
            Self::Take(receipts) => applier.vouch(ours).map(|stands| receipts.push_back(stands)),
        }
    }

    fn receipts(&mut self) -> Option<&mut VecDeque<bool>> {
        if let Self::Take(receipts) = self { Some(receipts) } else { None }
    }
}
