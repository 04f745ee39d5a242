//! What a side knows of its last sync with this peer, and how the initiator comes to remember this one.
//!
//! Only the initiator keeps bookmarks. It shows the answerer its place from the last time, which
//! means nothing to any other store or history.

use rangekv_reconcile::Violation;

use crate::error::Result;
use crate::store::replica::{Bookmark, Flow, Forest, Place, Scopes};
use crate::store::{Checkpoint, Store};
use crate::sync::transfer::Context;
use crate::sync::wire::{Hints, MAX_PLACES, encode_table};

/// A sync that changes nothing writes a first bookmark only for so many records, and replaces one only
/// if it has listed so many in vain.
const WORTH_A_FIRST: u64 = 1024;
const WORTH_ANOTHER: u64 = 256;

/// Where this side stood at the last sync.
#[derive(Clone, Copy)]
pub(crate) struct Since {
    pub commit: Checkpoint,
    pub has_echoes: bool,
    /// Whether nothing has arrived at the initiator since.
    pub is_quiet: bool,
}

#[derive(Default)]
pub(crate) struct Acquaintance {
    /// `None` with a stranger.
    pub since: Option<Since>,
    pub would_pull: bool,
    wants_place: bool,
    /// The initiator's: the hashes of the ranges and of the address, and what the hello has named.
    ranges: [u8; 8],
    address: Option<[u8; 8]>,
    candidates: Vec<(Bookmark, Since)>,
    /// The one that the answerer has recognised.
    used: Option<Bookmark>,
    /// The answerer's place for the next time.
    theirs: Option<Place>,
    /// How many records this side had received when it took its snapshot, and when it told its place.
    received: (u64, Option<u64>),
}

impl Acquaintance {
    /// The initiator's. It tries the bookmark of the peer's `address`, or else the latest few.
    pub fn recall(
        forest: &Forest,
        scopes: &Scopes,
        address: Option<[u8; 8]>,
        hints: &mut Hints,
    ) -> Self {
        let hash = |it: &Scopes| {
            *blake3::hash(&encode_table(it)).as_bytes().first_chunk().unwrap_or(&[0; 8])
        };
        // A sync both ways leaves the two equal, which serves any direction.
        let both_ways = scopes.map(|flow| Flow { reads: flow.is_any(), writes: flow.is_any() });
        let (ranges, mut candidates) = (hash(scopes), Vec::new());
        let mut bookmarks = forest.bookmarks(&[ranges, hash(&both_ways)]);
        if let Some(&own) = bookmarks.iter().find(|it| Some(it.peer) == address) {
            bookmarks = vec![own];
        }
        for bookmark @ Bookmark { ours, theirs, .. } in bookmarks.into_iter().take(MAX_PLACES) {
            if let Ok(Some(commit)) = forest.locate(ours) {
                let is_quiet = forest.may_have_arrivals(commit).is_ok_and(|may| !may);
                candidates
                    .push((bookmark, Since { commit, has_echoes: ours.has_echoes, is_quiet }));
                hints.places.push((theirs, is_quiet));
            }
        }
        let Hints { wants_place, would_pull, .. } = *hints;
        Self { ranges, address, candidates, wants_place, would_pull, ..Self::default() }
    }

    /// The answerer's, with which of the hello's places is its own.
    pub fn recognise(forest: &Forest, hello: &Hints) -> (Self, Option<u8>) {
        let own = (0..).zip(&hello.places).find_map(|(index, &(place, is_quiet))| {
            let commit = forest.locate(place).ok()??;
            Some((Since { commit, has_echoes: place.has_echoes, is_quiet }, index))
        });
        let ((since, index), &Hints { wants_place, would_pull, .. }) = (own.unzip(), hello);
        (Self { since, wants_place, would_pull, ..Self::default() }, index)
    }

    pub fn take_welcome(&mut self, welcome: &Hints) -> Result<(), Violation> {
        if let Some(index) = welcome.known {
            let &(bookmark, since) =
                self.candidates.get(usize::from(index)).ok_or(Violation::Malformed("hints"))?;
            (self.since, self.used) = (Some(since), Some(bookmark));
            self.address.get_or_insert(bookmark.peer);
        }
        Ok(())
    }

    /// This side has taken a new snapshot.
    pub fn start_over(&mut self, context: &Context) {
        self.received = (context.ledger.ours.report.received, None);
    }

    /// The answerer's place, unless the initiator has one that is as good.
    pub fn next_place(&mut self, context: &mut Context, are_equal: bool) -> Option<Vec<u8>> {
        let is_needless =
            context.terms.initiator || !self.wants_place || (are_equal && self.since.is_some());
        let received = Some(context.ledger.ours.report.received);
        if is_needless || std::mem::replace(&mut self.received.1, received) == received {
            return None;
        }
        self.own_place(context).map(|place| place.to_bytes().to_vec())
    }

    pub fn awaits_place(&self, context: &Context) -> bool {
        self.wants_place && context.terms.initiator
    }

    pub fn take_place(&mut self, body: &[u8]) -> Result<(), Violation> {
        self.theirs =
            Some(Place::from_bytes(body.try_into().map_err(|_| Violation::Malformed("place"))?));
        Ok(())
    }

    /// Writes the bookmark of a sync that has run to its end, if that is worth a commit.
    pub fn remember(&self, context: &mut Context) {
        let (Context { terms, ledger, .. }, Some(theirs)) = (&*context, self.theirs) else {
            return;
        };
        let report = &ledger.ours.report;
        let has_changed = [report.received, report.removed, ledger.changes_there()] != [0; 3];
        let is_worth = match self.since {
            None => terms.ours.records >= WORTH_A_FIRST,
            Some(_) => ledger.listed >= WORTH_ANOTHER,
        };
        if let Some(ours) = (has_changed || is_worth).then(|| self.own_place(context)).flatten() {
            let peer =
                self.address.or(theirs.to_bytes().first_chunk().copied()).unwrap_or_default();
            if context
                .store
                .keep_bookmark(Bookmark { ranges: self.ranges, peer, ours, theirs })
                .is_err()
            {
                tracing::debug!("could not keep a bookmark");
            }
        }
    }

    /// Has the next sync meet the peer as a stranger.
    pub fn forget(&self, store: &Store) -> Result<()> {
        self.used.map_or(Ok(()), |it| store.drop_bookmark(it))
    }

    fn own_place(&self, context: &mut Context) -> Option<Place> {
        let Context { store, terms, reconciler, ledger, .. } = context;
        let received = ledger.ours.report.received - self.received.0;
        reconciler.set_mut().next_place(store, &terms.scopes, received).ok()?
    }
}
