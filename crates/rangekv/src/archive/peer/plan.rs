//! What a pass reads of each range, and the walk over it.

use std::collections::{BTreeSet, HashSet};

use super::bookmark::{Bookmark, Leftovers, Ranges, Sequel};
use super::meeting::{Key, Meeting};
use super::own::Own;
use super::survey::Survey;
use crate::archive::claims::Span;
use crate::archive::files::Visit;
use crate::archive::format::{Claim, Manifest, Pack};
use crate::archive::packs::{Merged, Reading};
use crate::error::Result;
use crate::record::Version;
use crate::report::Progress;
use crate::store::Checkpoint;
use crate::store::replica::Arrivals;
use crate::sync::{Role, SyncOptions};

/// The callback hears of every so many keys.
const KEYS_PER_REPORT: u64 = 1024;
/// A merged pack is read in place of more than so many of those that it was merged from.
const MAX_INPUTS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// Nothing: the fingerprints are equal.
    Equal,
    /// What is new on either side since a bookmark.
    Recent,
    Full,
}

pub(super) struct Stretch {
    pub span: Span,
    pub depth: Depth,
    /// Up to where the stretches that follow it are read alike, so that their blocks may be fetched with its own.
    pub reach: Option<Vec<u8>>,
    /// What the archive claims for it, as long as the pass has found no reason for a store to differ from that.
    pub claim: Option<[u8; 8]>,
}

pub(super) struct Plan {
    /// The scope, and the same cut at the archive's claims.
    pub spans: Vec<Span>,
    pub stretches: Vec<Stretch>,
    /// The one that it goes by, and what is new since.
    pub bookmark: Option<Bookmark>,
    news: Option<News>,
}

impl Plan {
    /// It reads the `doubted` ranges in full.
    pub fn new(
        meeting: &mut Meeting<'_>,
        survey: &mut Survey,
        state: &Manifest,
        doubted: &[Span],
    ) -> Result<Self> {
        let recalled = recall(meeting, survey, state)?;
        let news = recalled
            .as_ref()
            .map(|(bookmark, since)| News::since((bookmark, *since), meeting, survey));
        let (news, bookmark) = (news.transpose()?, recalled.map(|(bookmark, _)| bookmark));
        let claims = if state.scheme == meeting.store.scheme().description() {
            &state.claims[..]
        } else {
            &[]
        };
        let plan = Self { bookmark, ..Self::cut(meeting, state, claims, doubted, news)? };
        if let Some(earlier) = plan
            .bookmark
            .as_ref()
            .filter(|_| plan.stretches.iter().any(|it| it.depth == Depth::Recent))
        {
            let Leftovers { has_more_there, has_more_here, .. } = earlier.leftovers;
            meeting.findings.leftovers =
                Leftovers { has_more_there, has_more_here, ..Leftovers::default() };
        }
        Ok(plan)
    }

    /// For an archive that is about to do without some files, so that nothing which is known of it holds.
    pub fn in_full(meeting: &mut Meeting<'_>, state: &Manifest) -> Result<Self> {
        Self::cut(meeting, state, &[], &[], None)
    }

    fn cut(
        meeting: &mut Meeting<'_>,
        state: &Manifest,
        claims: &[Claim],
        doubted: &[Span],
        news: Option<News>,
    ) -> Result<Self> {
        let (scopes, forest) = (meeting.solo.scopes().clone(), meeting.solo.forest());
        let ours = forest.live_counts().map(|(tree, _)| tree);
        let spans = Span::all_of(&scopes, state.trees.keys().map(|tree| &tree[..]).chain(ours));
        let mut stretches: Vec<Stretch> = Vec::new();
        for (span, claim) in spans.iter().flat_map(|span| span.clone().cut(claims)).rev() {
            let depth = match claim {
                _ if doubted.iter().any(|doubted| doubted.overlaps(&span)) => Depth::Full,
                Some(claim) if span.fingerprint(forest)?.0 == claim => Depth::Equal,
                _ if news.is_some() => Depth::Recent,
                _ => Depth::Full,
            };
            let next = stretches
                .last()
                .filter(|next| next.depth == depth && span.to.as_ref() == Some(&next.span.from));
            stretches.push(Stretch {
                reach: next.map_or(&span.to, |next| &next.reach).clone(),
                span,
                depth,
                claim,
            });
        }
        stretches.reverse();
        Ok(Self { spans, stretches, bookmark: None, news })
    }

    /// A guess at how many records the archive has in scope, which is rather too high.
    pub fn records_there(&self, meeting: &Meeting<'_>) -> u64 {
        let records = |packs: &[Pack]| packs.iter().map(|pack| pack.records).sum::<u64>();
        self.news.as_ref().map_or(records(&meeting.packs), |news| {
            meeting.solo.ours().records + records(&news.packs)
        })
    }

    pub fn has_arrivals(&self) -> bool {
        self.news.as_ref().is_some_and(|news| news.has_arrivals)
    }

    /// Has the meeting decide each key that may differ.
    pub fn walk(&mut self, meeting: &mut Meeting<'_>, options: &SyncOptions) -> Result<()> {
        let mut keys = 0;
        let meet = &mut |meeting: &mut Meeting<'_>, key: Key<'_>| {
            options.cancel.check()?;
            let differs = meeting.meet(key)?;
            let records = meeting.solo.count(differs)?;
            if let Some(callback) =
                options.on_progress.as_ref().filter(|_| keys % KEYS_PER_REPORT == 0)
            {
                let records_expected = records.max(meeting.solo.surplus());
                callback(&Progress { records, records_expected, ..meeting.rules.visit.progress() });
            }
            keys += 1;
            Ok(())
        };
        for stretch in &mut self.stretches {
            let changes = meeting.findings.changes;
            match (stretch.depth, &mut self.news) {
                (Depth::Equal, _) => {}
                (Depth::Recent, Some(news)) => news.walk(stretch, meeting, meet)?,
                _ => walk_all(stretch, meeting, meet)?,
            }
            stretch.claim = stretch.claim.filter(|_| meeting.findings.changes == changes);
        }
        Ok(())
    }
}

/// A bookmark that still holds, with its commit.
fn recall(
    meeting: &mut Meeting<'_>,
    survey: &mut Survey,
    state: &Manifest,
) -> Result<Option<(Bookmark, Checkpoint)>> {
    let solo = &mut meeting.solo;
    let (scopes, is_sync) = (solo.scopes().clone(), solo.role() == Role::Sync);
    let ranges = Ranges::of(&scopes, solo.left_out());
    // Tombstones that only the store has purged make no difference to a sync, but do to the others.
    let is_later = solo.ours().horizons.zip(&state.horizons, |ours, theirs| ours.at > theirs.at);
    if !is_sync && (solo.ours().weak > Version::MIN || is_later.values().any(|it| *it)) {
        return Ok(None);
    }
    let mut fitting =
        Vec::from_iter(survey.bookmarks.iter().filter(|it| it.ranges.keys == ranges.keys));
    fitting.sort_by_key(|bookmark| bookmark.ranges != ranges);
    for bookmark in fitting {
        // Leftovers that are not listed must be ones that this sync would not move either.
        let is_same = is_sync && bookmark.ranges == ranges && !bookmark.leftovers.holds_more;
        let is_of_use = bookmark.leftovers.is_listed_in_full() || is_same;
        let Some(since) = solo.forest().locate(bookmark.place)?.filter(|_| is_of_use) else {
            continue;
        };
        if bookmark.sequel(&survey.visit, &mut survey.lineages, state)? != Sequel::HasAll {
            continue;
        }
        let mut bookmark = bookmark.clone();
        if solo.forest().has_gaps(since, &scopes)? {
            // A push has nothing to fetch again, but after a purge it has to find what is stranded.
            if scopes.flow().reads || solo.ours().has_purged() {
                continue;
            }
            (bookmark.leftovers.has_more_there, bookmark.own) = (true, Vec::new());
        }
        return Ok(Some((bookmark, since)));
    }
    Ok(None)
}

/// What is new on either side since a bookmark, or was left over then.
struct News {
    packs: Vec<Pack>,
    merged: Option<Merged>,
    arrivals: Arrivals,
    next_arrival: Option<Vec<u8>>,
    /// Each item with whether it is doubtful. They descend.
    leftovers: Vec<(Vec<u8>, bool)>,
    has_arrivals: bool,
}

impl News {
    /// It reads no pack that is known to be damaged, if another will do.
    fn since(
        (bookmark, commit): (&Bookmark, Checkpoint),
        meeting: &mut Meeting<'_>,
        survey: &mut Survey,
    ) -> Result<Self> {
        let (settled, mut packs) =
            (HashSet::from_iter(bookmark.settled.iter().copied()), BTreeSet::new());
        for &pack in meeting.packs.iter().filter(|pack| !settled.contains(&pack.id)) {
            let inputs =
                survey.lineages.of(&survey.visit, pack)?.map(|lineage| lineage.beyond(&settled));
            let pays = |inputs: &Vec<Pack>| {
                inputs.len() <= MAX_INPUTS
                    && inputs.iter().map(|it| it.bytes).sum::<u64>() < pack.bytes
                    && !inputs.iter().any(|it| survey.is_damaged(it.id))
            };
            packs.extend(inputs.filter(pays).unwrap_or(vec![pack]));
        }
        let Leftovers { doubtful, unsent, .. } = &bookmark.leftovers;
        let listed = doubtful
            .iter()
            .map(|it| (it.clone(), true))
            .chain(unsent.iter().map(|it| (it.clone(), false)));
        let mut leftovers = Vec::from_iter(listed);
        leftovers.sort_by(|one, other| other.cmp(one));
        leftovers.dedup_by(|one, other| one.0 == other.0);
        let mut arrivals = Arrivals::since(commit);
        let next_arrival = arrivals.next(meeting.solo.forest())?;
        let has_arrivals = next_arrival.is_some();
        Ok(Self {
            packs: Vec::from_iter(packs),
            merged: None,
            arrivals,
            next_arrival,
            leftovers,
            has_arrivals,
        })
    }

    fn merged(&mut self, visit: &Visit, reading: Reading) -> Result<&mut Merged> {
        let reading = if reading == Reading::AsNewcomer { Reading::All } else { reading };
        let merged =
            self.merged.take().map_or_else(|| Merged::open(visit, &self.packs, reading), Ok)?;
        Ok(self.merged.insert(merged))
    }

    /// Shows `meet` each key of `span` that is new or left over.
    fn walk(
        &mut self,
        Stretch { span, reach, .. }: &Stretch,
        meeting: &mut Meeting<'_>,
        meet: Meet<'_>,
    ) -> Result<()> {
        let (visit, reading, end) =
            (meeting.rules.visit.clone(), meeting.reading, reach.as_deref());
        self.merged(&visit, reading)?.seek(&span.from, end)?;
        while self.next_arrival.as_ref().is_some_and(|item| *item < span.from) {
            self.next_arrival = self.arrivals.next(meeting.solo.forest())?;
        }
        while self.leftovers.pop_if(|(item, _)| *item < span.from).is_some() {}
        loop {
            let left = self.leftovers.last().map(|(item, _)| &item[..]);
            let next =
                [self.merged.as_ref().and_then(Merged::item), self.next_arrival.as_deref(), left];
            let Some(item) = next
                .into_iter()
                .flatten()
                .min()
                .filter(|it| span.is_below_end(it))
                .map(<[u8]>::to_vec)
            else {
                return Ok(());
            };
            let has_arrived = self.next_arrival.as_ref() == Some(&item);
            if has_arrived {
                self.next_arrival = self.arrivals.next(meeting.solo.forest())?;
            }
            let left = self
                .leftovers
                .pop_if(|(left, _)| *left == item)
                .map(|(_, is_doubtful)| is_doubtful);
            let mut theirs = self.merged(&visit, reading)?.take(&item, end)?;
            if left == Some(true) {
                theirs = meeting.all()?.take(&item, None)?;
            }
            let own = meeting
                .solo
                .forest()
                .find(&item)?
                .map(|(rank, it)| Own::new(rank, it))
                .transpose()?;
            let (is_new_here, is_whole) = (has_arrived || left.is_some(), left == Some(true));
            meet(meeting, Key { item: &item, own, is_new_here, theirs, is_whole })?;
        }
    }
}

type Meet<'a> = &'a mut dyn FnMut(&mut Meeting<'_>, Key<'_>) -> Result<()>;

/// Shows `meet` each key of `span` that either side has.
fn walk_all(
    Stretch { span, reach, .. }: &Stretch,
    meeting: &mut Meeting<'_>,
    meet: Meet<'_>,
) -> Result<()> {
    let ((_, mut ranks), end) = (span.fingerprint(meeting.solo.forest())?, reach.as_deref());
    meeting.all()?.seek(&span.from, end)?;
    let mut ours: Option<(Vec<u8>, Own)> = None;
    loop {
        if ours.is_none()
            && let Some(rank) = ranks.next()
            && let Some(record) = meeting.solo.forest().record(rank)?
        {
            ours = Some((record.item.to_vec(), Own::new(rank, record)?));
        }
        let next = meeting.all()?.item().filter(|item| span.is_below_end(item));
        let (item, own) = match ours.take_if(|(item, _)| next.is_none_or(|next| **item <= *next)) {
            Some((item, own)) => (item, Some(own)),
            None => match next {
                Some(next) => (next.to_vec(), None),
                None => return Ok(()),
            },
        };
        let theirs = meeting.all()?.take(&item, end)?;
        meet(meeting, Key { item: &item, own, is_new_here: true, theirs, is_whole: true })?;
    }
}
