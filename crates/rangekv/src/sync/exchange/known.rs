//! The turns in which two sides that know each other list what has arrived since their last sync.

use rangekv_reconcile::Violation;

use super::Exchange;
use super::again::{QUIT, Start};
use crate::error::Result;
use crate::report::Side;
use crate::sync::job::Job;
use crate::sync::ledger::Ending;
use crate::sync::recent::{Listing, Taken};
use crate::sync::transfer::{Sender, Trial};
use crate::sync::wire::{Message, MessageKind, Purpose};

impl Exchange {
    /// The answerer has seen the first fingerprint. Says whether it now proposes lists in place of its
    /// reply.
    pub(super) fn propose_lists(&mut self) -> Result<bool> {
        let is_first = !self.context.terms.initiator && !self.has_answered;
        let turns = self.acquaintance.would_pull && self.request.purpose == Purpose::Diff;
        let is_of_use =
            is_first && (self.job.syncs() || turns) && !self.context.reconciler.is_done();
        let Some(since) = self.acquaintance.since.filter(|_| is_of_use) else { return Ok(false) };
        if turns && self.context.terms.unmergeable().next().is_some() {
            return Ok(false);
        }
        let Some((listing, proposal)) = Listing::propose(&mut self.context, since, turns)? else {
            return Ok(false);
        };
        if turns {
            self.turn_into_pull();
        }
        self.reset_reconciler(Start::Answers)?;
        self.detour = Some(Message::new(MessageKind::Recent, proposal));
        self.go_on_with(Some(listing));
        Ok(true)
    }

    pub(super) fn handle_recent(&mut self, body: &[u8]) -> Result<()> {
        let unasked = Violation::Unasked("a list");
        if !self.context.terms.initiator {
            let mut listing =
                self.listing.take_if(|listing| listing.awaits_reply()).ok_or(unasked)?;
            self.listing = listing.take_reply(body)?.then_some(listing);
            return Ok(());
        }
        let turns = Listing::turns(body);
        if self.has_answered || turns != self.acquaintance.would_pull {
            return Err(unasked.into());
        } else if turns {
            self.turn_into_pull();
        }
        let mentions = matches!(self.job, Job::Mirror(_));
        let Taken { listing, reply } =
            Listing::consider(&mut self.context, &self.acquaintance, mentions, body)?;
        self.reset_reconciler(if listing.is_some() { Start::AnswersLate } else { Start::Opens })?;
        self.detour = reply.map(|reply| Message::new(MessageKind::Recent, reply));
        self.go_on_with(listing);
        Ok(())
    }

    pub(super) fn handle_listed(&mut self, body: &[u8]) -> Result<()> {
        let Some(mut listing) = self.listing.take() else { return Ok(()) };
        self.last_item.clear();
        if self.context.terms.initiator {
            listing.take_second_end(body)?;
            let strays = listing.finish(&mut self.context)?;
            return self.job.take_surplus(&mut self.context, strays);
        }
        listing.take_first_end(&mut self.context, body)?;
        self.go_on_with(Some(*listing));
        Ok(())
    }

    /// The message that ends our list, once all of that is sent. The answerer's first fingerprint of
    /// the rest comes after it.
    pub(super) fn end_own_list(&mut self) -> Result<Option<Vec<u8>>> {
        let is_sent = |it: &mut Box<Listing>| {
            it.is_up_to(Side::Here, &self.context.terms) && !self.sender.has_more()
        };
        let Some(mut listing) = self.listing.take_if(is_sent) else { return Ok(None) };
        let body = listing.end(self.context.forest())?;
        if self.context.terms.initiator {
            self.listing = Some(listing);
        } else {
            listing.finish(&mut self.context)?;
            self.reset_reconciler(Start::Opens)?;
        }
        Ok(Some(body))
    }

    /// The answerer's place, in any turn that may be its last.
    pub(super) fn next_place(&mut self) -> Option<Vec<u8>> {
        let Exchange { context, sender, listing, .. } = self;
        let goes_on = (context.terms.settles && !self.is_settled)
            || sender.has_more()
            || sender.outbox.has_pieces()
            || listing.is_some();
        let are_equal =
            context.reconciler.is_done() && self.found == 0 && !context.reconciler.expects_items();
        if goes_on { None } else { self.acquaintance.next_place(context, are_equal) }
    }

    /// Ends a trial once the peer's turn has brought the last of the differences.
    pub(super) fn judge_trial(&mut self, ending: Ending) -> Result<()> {
        if self.context.trial == Trial::Running && ending != Ending::More && self.has_seen_all() {
            self.job.take_surplus(&mut self.context, Vec::new())?;
            self.context.end_trial()?;
            if self.context.trial == Trial::Passed {
                self.context.note_own_scopes()?;
            }
        }
        if self.context.trial == Trial::Failed {
            self.detour = Some(Message::new(MessageKind::Again, vec![QUIT]));
        }
        Ok(())
    }

    /// Whether no reply to our ranges can show a further difference.
    fn has_seen_all(&self) -> bool {
        let reconciler = &self.context.reconciler;
        reconciler.is_done() && (self.ranges.is_none() || !reconciler.expects_items())
    }

    fn turn_into_pull(&mut self) {
        self.job.promote(&mut self.context);
        (self.request.purpose, self.sender) = (Purpose::Pull, Sender::new(self.job.cargo()));
    }

    /// Has the sender begin on our list, if it is up to this side.
    fn go_on_with(&mut self, listing: Option<Listing>) {
        self.listing = listing.map(Box::new);
        if let Some(listing) =
            self.listing.as_mut().filter(|it| it.is_up_to(Side::Here, &self.context.terms))
        {
            let (runs, unoffered_bytes) = listing.begin(&mut self.context);
            self.found += runs.iter().map(|run| run.ranks.end - run.ranks.start).sum::<u64>();
            self.sender.refill_offering(runs, unoffered_bytes);
        }
    }
}
