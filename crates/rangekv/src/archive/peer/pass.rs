//! One pass over a store and one state of an archive.
//!
//! It commits what it takes, then publishes what it sends, and only then adopts the archive's horizons, which
//! may drop tombstones. Last it checks the store against the archive's claims.

use super::bookmark::{Bookmark, Leftovers, Ranges, Sequel};
use super::meeting::{Findings, Key, Meeting, summand};
use super::plan::{Depth, News, Stretch, walk_all};
use crate::archive::claims::{Span, claims_of};
use crate::archive::files::Visit;
use crate::archive::format::{Id, Manifest, Sent};
use crate::archive::packs::{PackWriter, Reading, Rules};
use crate::archive::states::{Lineages, View};
use crate::error::{Error, Result};
use crate::record::{DOCUMENTS, Version};
use crate::report::{DiffReport, Progress, Report, Side};
use crate::store::replica::{Arrivals, Flow, Forest, Horizon, Inventory, Lack, PerTree, Scopes};
use crate::store::{Checkpoint, Store};
use crate::sync::{Role, Solo, SyncOptions};

/// The callback hears of every so many keys.
const KEYS_PER_REPORT: u64 = 1024;

/// What a pass is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Aim {
    Diff,
    Sync,
    /// With an archive that is damaged. It sends what the rest lacks, and may take what that has.
    Salvage {
        takes: bool,
    },
    /// Sends all that the archive lacks without its lost packs. The store may be known to have had all of it.
    Heal {
        had_all: bool,
    },
}

pub(super) struct Pass<'a> {
    pub store: &'a Store,
    pub options: &'a SyncOptions,
    pub visit: &'a Visit,
    pub lineages: &'a mut Lineages,
    pub view: &'a mut View,
    pub aim: Aim,
    pub follows: bool,
    /// Those of this archive, the latest first.
    pub bookmarks: &'a [Bookmark],
    /// The ranges to read in full, whatever is claimed or remembered.
    pub doubted: &'a [Span],
    /// The packs and manifests that are known to be damaged, and those that the archive is to do without.
    pub damaged: &'a [Id],
    pub lost: &'a [Id],
    /// Whether to write a manifest even if nothing is sent.
    pub must_publish: bool,
    /// What it has done, also if it fails.
    pub report: &'a mut Report,
    pub differences: &'a mut DiffReport,
}

/// What a pass that has run to its end leaves.
#[derive(Default)]
pub(super) struct Passed {
    pub bookmark: Option<Bookmark>,
    /// Whether that says more than the one that the pass went by.
    pub is_news: bool,
    /// Whether the store has all of the archive in scope, and the packs that it has written itself.
    pub has_all: bool,
    pub own: Vec<Id>,
    /// The ranges in which the store differs from the archive's claims for no reason.
    pub doubted: Vec<Span>,
    /// Why the call is to fail all the same.
    pub error: Option<Error>,
}

/// The store at some point of a pass.
struct Standing {
    forest: Forest,
    /// Whether it has all that the pass has taken, and nothing that has not been sent.
    is_settled: bool,
}

impl<'a> Pass<'a> {
    pub fn run(mut self) -> Result<Passed> {
        let mut meeting = self.begin()?;
        let ranges = Ranges::of(meeting.solo.scopes(), meeting.solo.left_out());
        let (earlier, mut news) = self.recall(&mut meeting, ranges)?.unzip();
        let (ours, packs) = (meeting.solo.ours().records, &self.view.state.packs);
        let estimate =
            news.as_ref().map_or(packs.iter().map(|it| it.records).sum(), |it| ours + it.records());
        meeting.solo.set_records_there(estimate)?;
        let spans = self.spans(&mut meeting);
        let mut plan = self.plan(&mut meeting, &spans, news.is_some())?;
        if let Some(earlier) =
            earlier.as_ref().filter(|_| plan.iter().any(|it| it.depth == Depth::Recent))
        {
            let Leftovers { has_more_there, has_more_here, .. } = earlier.leftovers;
            meeting.findings.leftovers =
                Leftovers { has_more_there, has_more_here, ..Leftovers::default() };
        }
        let walked = self.walk(&mut meeting, &mut plan, news.as_mut());
        let Meeting { mut solo, writer, mut findings, rules, .. } = meeting;
        if let Err(error) = walked {
            // The error that ended it says more than one in keeping what has come.
            let _ = solo.keep_all();
            (*self.report, *self.differences) = (solo.report(), solo.differences());
            return Err(error);
        }
        // A store that is partial must not take an archive that is no larger for a whole one.
        let counted = (ours + findings.only[Side::There as usize])
            .saturating_sub(findings.only[Side::Here as usize]);
        let is_partial = solo.ours().lacks.values().any(|lack| *lack == Lack::LeftOut);
        let committed = solo.commit(if is_partial || !solo.scopes().flow().reads {
            counted
        } else {
            counted.max(estimate)
        });
        *self.report = solo.report();
        let refusal = match committed {
            Err(refusal @ Error::TooManyDeletes { .. }) => Some(refusal),
            committed => committed.map(|()| None)?,
        };
        let held_here =
            self.report.held_back - self.report.held_back.min(findings.held[Side::There as usize]);
        let has_all_come = refusal.is_none()
            && !matches!(self.aim, Aim::Salvage { .. })
            && held_here == if solo.is_atomic() { 0 } else { findings.held[Side::Here as usize] };
        let has_all_gone = !solo.is_atomic() || findings.held[Side::There as usize] == 0;
        findings.leftovers.has_more_there |= !has_all_come;

        let first = std::mem::take(solo.forest());
        let first_place = first.place();
        let mut standing = self.standing(&solo, first, &findings)?;
        let (claimed, mut own) = (
            self.view.state.clone(),
            earlier.iter().flat_map(|it| it.own.clone()).collect::<Vec<_>>(),
        );
        if self.writes(&solo) && has_all_gone {
            let mut manifest = self.manifest(&solo, &rules, writer, &findings, has_all_come)?;
            let pack_bytes =
                manifest.packs.last().filter(|_| manifest.added > 0).map_or(0, |pack| pack.bytes);
            if standing.is_settled
                && findings.leftovers == Leftovers::default()
                && is_alike(solo.ours(), &solo, &manifest)
            {
                manifest.claims = claims_of(&mut standing.forest, &spans, pack_bytes)?;
            }
            if self.must_publish || manifest.is_new_state || manifest.horizons != claimed.horizons {
                own.extend(
                    manifest.packs.last().filter(|_| manifest.added > 0).map(|pack| pack.id),
                );
                own.push(manifest.link.id);
                let (sent, healed) =
                    (manifest.added, (manifest.lost.len() - claimed.lost.len()) as u64);
                self.view.publish(self.visit, manifest)?;
                (self.report.sent, self.report.healed) = (sent, healed);
            }
        }
        if let Some(refusal) = refusal {
            return Err(refusal);
        } else if matches!(self.aim, Aim::Sync | Aim::Diff) {
            solo.finish()?;
        }
        (*self.report, *self.differences) = (
            Report { sent: self.report.sent, healed: self.report.healed, ..solo.report() },
            solo.differences(),
        );
        let mut passed = Passed { has_all: findings.leftovers.has_all(), ..Passed::default() };
        if self.aim != Aim::Diff && has_all_come && has_all_gone {
            let was_disputed = earlier
                .as_ref()
                .is_some_and(|it| it.is_disputed && it.view.state.link == claimed.link);
            let mut is_disputed = was_disputed;
            if self.aim == Aim::Sync && !was_disputed && findings.leftovers.is_listed_in_full() {
                is_disputed =
                    self.check(&solo, &mut standing, (&claimed, &plan), &mut passed.doubted)?;
            }
            let place = if standing.is_settled { standing.forest.place() } else { first_place };
            // What was taken lies after an earlier place, and only its packs tell it from what is ours.
            let was_read = |id: &Id| {
                own.contains(id)
                    || earlier.iter().any(|it| it.view.state.packs.iter().any(|it| it.id == *id))
            };
            let mut settled = Vec::from_iter(self.view.state.packs.iter().map(|pack| pack.id));
            if !standing.is_settled {
                settled.retain(was_read);
                settled
                    .extend(earlier.iter().flat_map(|it| &it.view.state.packs).map(|pack| pack.id));
            }
            let (view, leftovers) = (self.view.clone(), findings.leftovers);
            own.retain(|id| {
                view.state.packs.iter().any(|it| it.id == *id)
                    || view.heads.iter().any(|it| it.id == *id)
            });
            passed.is_news = earlier.as_ref().is_none_or(|it| {
                (&it.view.heads, &it.settled, &it.leftovers, it.is_disputed)
                    != (&view.heads, &settled, &leftovers, is_disputed)
            }) || findings.has_taken
                || news.is_some_and(|news| news.has_arrivals);
            let (own, has_many_files) = (own.clone(), false);
            passed.bookmark = place.map(|(place, _)| Bookmark {
                ranges,
                place,
                settled,
                leftovers,
                view,
                own,
                is_disputed,
                has_many_files,
            });
        }
        Ok(Passed { own, error: solo.last_error(self.report), ..passed })
    }

    fn writes(&self, solo: &Solo) -> bool {
        self.aim != Aim::Diff && solo.scopes().flow().writes && !self.visit.is_static()
    }

    /// Takes the store's snapshot, and agrees on terms with what the archive's state says.
    fn begin(&self) -> Result<Meeting<'a>> {
        let (store, state) = (self.store, &self.view.state);
        let mut solo = Solo::begin(store, self.options, self.aim == Aim::Diff, self.follows)?;
        let (mut rules, ours) =
            (Rules::new(self.visit, state, store.latest_accepted()), solo.ours());
        // A tree that has no records there settles conflicts as ours does.
        let merges = ours.merges.iter().map(|(tree, (name, _))| (tree, &name[..]));
        for (tree, name) in merges.chain(ours.documents.iter().map(|tree| (tree, DOCUMENTS))) {
            rules.trees.entry(tree.clone()).or_insert_with(|| Some(name.to_owned()));
        }
        rules.functions = store.merge_functions(&rules.trees);
        let (mut theirs, scopes) = (Inventory::with_tables(), solo.scopes());
        for (tree, policy) in rules.trees.iter().filter(|(tree, _)| scopes.has_tree(tree)) {
            match policy {
                Some(name) if name == DOCUMENTS => theirs.add_documents(tree),
                Some(name) => drop(theirs.merges.insert(tree.clone(), (name.clone(), true))),
                None => {}
            }
        }
        theirs.horizons = clipped(&state.horizons, scopes);
        theirs.lacks = clipped(
            &state.sent.map(|it| if *it == Sent::All { Lack::Nothing } else { Lack::LeftOut }),
            scopes,
        );
        solo.agree(theirs)?;
        let reading = match self.aim {
            Aim::Salvage { .. } | Aim::Heal { .. } if !self.damaged.is_empty() => Reading::Remains,
            _ if solo.ours().records == 0 => Reading::AsNewcomer,
            _ => Reading::All,
        };
        let reads = matches!(self.aim, Aim::Diff | Aim::Sync | Aim::Salvage { takes: true });
        Ok(Meeting {
            allowed: Flow { reads, writes: self.writes(&solo) },
            heals: if let Aim::Heal { had_all } = self.aim { Some(had_all) } else { None },
            packs: state
                .packs
                .iter()
                .filter(|pack| !self.lost.contains(&pack.id))
                .copied()
                .collect(),
            writer: PackWriter::new(self.visit, self.view.next_generation())?,
            findings: Findings::default(),
            all: None,
            store,
            solo,
            rules,
            reading,
        })
    }

    /// A bookmark that still holds, and what is new since.
    fn recall(
        &mut self,
        meeting: &mut Meeting<'_>,
        ranges: Ranges,
    ) -> Result<Option<(Bookmark, News)>> {
        let (solo, state) = (&mut meeting.solo, &self.view.state);
        let (scopes, is_sync) = (solo.scopes().clone(), solo.role() == Role::Sync);
        // Tombstones that only the store has purged make no difference to a sync, but do to the others.
        let horizons =
            solo.ours().horizons.zip(&state.horizons, |ours, theirs| ours.at > theirs.at);
        let has_purged_more = solo.ours().weak > Version::MIN || horizons.values().any(|it| *it);
        if !self.lost.is_empty() || (!is_sync && has_purged_more) {
            return Ok(None);
        }
        let mut fitting =
            Vec::from_iter(self.bookmarks.iter().filter(|it| it.ranges.keys == ranges.keys));
        fitting.sort_by_key(|it| it.ranges != ranges);
        for bookmark in fitting {
            // Those that are not listed must be ones that this sync would not move either.
            let is_same = is_sync && bookmark.ranges == ranges && !bookmark.leftovers.holds_more;
            let is_of_use = bookmark.leftovers.is_listed_in_full() || is_same;
            let Some(commit) = meeting.solo.forest().locate(bookmark.place)?.filter(|_| is_of_use)
            else {
                continue;
            };
            if bookmark.sequel(self.visit, self.lineages, state)? != Sequel::HasAll {
                continue;
            }
            let mut bookmark = bookmark.clone();
            if meeting.solo.forest().has_gaps(commit, &scopes)? {
                // A push has nothing to fetch again, but after a purge it has to find what is stranded.
                if scopes.flow().reads || meeting.solo.ours().has_purged() {
                    continue;
                }
                (bookmark.leftovers.has_more_there, bookmark.own) = (true, Vec::new());
            }
            let news = News::since((&bookmark, commit), meeting, self.lineages, |id| {
                self.damaged.contains(&id)
            })?;
            return Ok(Some((bookmark, news)));
        }
        Ok(None)
    }

    fn spans(&self, meeting: &mut Meeting<'_>) -> Vec<Span> {
        let scopes = meeting.solo.scopes().clone();
        let ours = meeting.solo.forest().live_counts().map(|(tree, _)| tree);
        Span::all_of(&scopes, self.view.state.trees.keys().map(|tree| &tree[..]).chain(ours))
    }

    fn plan(
        &self,
        meeting: &mut Meeting<'_>,
        spans: &[Span],
        has_news: bool,
    ) -> Result<Vec<Stretch>> {
        let state = &self.view.state;
        let has_claims = state.scheme == self.store.scheme().description() && self.lost.is_empty();
        let mut plan = Vec::new();
        for (span, claim) in
            spans.iter().flat_map(|it| it.clone().cut(if has_claims { &state.claims } else { &[] }))
        {
            let depth = match claim {
                _ if self.doubted.iter().any(|doubted| doubted.overlaps(&span)) => Depth::Full,
                Some(claim) if span.fingerprint(meeting.solo.forest())?.0 == claim => Depth::Equal,
                _ if has_news => Depth::Recent,
                _ => Depth::Full,
            };
            plan.push(Stretch { reach: span.to.clone(), span, depth, claim });
        }
        for at in (1..plan.len()).rev() {
            if plan[at - 1].depth == plan[at].depth
                && plan[at - 1].span.to.as_ref() == Some(&plan[at].span.from)
            {
                plan[at - 1].reach = plan[at].reach.clone();
            }
        }
        Ok(plan)
    }

    fn walk(
        &self,
        meeting: &mut Meeting<'_>,
        plan: &mut [Stretch],
        mut news: Option<&mut News>,
    ) -> Result<()> {
        let mut keys = 0;
        let meet = &mut |meeting: &mut Meeting<'_>, key: Key<'_>| {
            self.options.cancel.check()?;
            let differs = meeting.meet(key)?;
            let records = meeting.solo.count(differs)?;
            keys += 1;
            if let Some(callback) =
                self.options.on_progress.as_ref().filter(|_| keys % KEYS_PER_REPORT == 1)
            {
                let records_expected = records.max(meeting.solo.surplus());
                callback(&Progress { records, records_expected, ..self.visit.progress() });
            }
            Ok(())
        };
        for stretch in plan {
            let changes = meeting.findings.changes;
            match (stretch.depth, &mut news) {
                (Depth::Equal, _) => {}
                (Depth::Recent, Some(news)) => news.walk(stretch, meeting, meet)?,
                _ => walk_all(stretch, meeting, meet)?,
            }
            stretch.claim = stretch.claim.filter(|_| meeting.findings.changes == changes);
        }
        Ok(())
    }

    fn snapshot(&self, solo: &Solo) -> Result<(Forest, Inventory)> {
        let (mut forest, inventory) = Forest::open(self.store, solo.scopes(), true)?;
        forest.leave_out(|tree| solo.left_out().contains(tree));
        Ok((forest, inventory))
    }

    /// The store with what was taken. It is settled if nothing else has changed since the `first` snapshot.
    fn standing(&self, solo: &Solo, first: Forest, findings: &Findings) -> Result<Standing> {
        if !findings.has_taken {
            return Ok(Standing { forest: first, is_settled: true });
        }
        let (mut forest, _) = self.snapshot(solo)?;
        let is_settled = match first.place() {
            Some((_, since)) => gains(&mut forest, since, solo.scopes())? == Some(findings.gained),
            None => false,
        };
        Ok(Standing { forest, is_settled })
    }

    /// Writes the pack, and gives the manifest that adds it.
    fn manifest(
        &self,
        solo: &Solo,
        rules: &Rules,
        writer: PackWriter,
        findings: &Findings,
        has_all_come: bool,
    ) -> Result<Manifest> {
        let (ours, now) = (solo.ours(), self.store.now());
        let mut manifest = self.view.next_manifest(now)?;
        (manifest.scheme, manifest.claims) = (self.store.scheme().description(), Vec::new());
        if !self.lost.is_empty() {
            manifest.do_without(self.lost.iter().copied());
        }
        let mut sent = solo.scopes().map(|flow| flow.writes);
        solo.left_out().iter().for_each(|tree| sent.insert(tree, Default::default()));
        if writer.records() > 0 {
            (manifest.added, manifest.is_new_state) = (writer.records(), true);
            manifest.packs.push(writer.finish(None)?);
            for tree in &findings.trees {
                manifest.trees.insert(tree.clone(), rules.policy(tree).map(str::to_owned));
            }
            let share = sent.zip(&ours.lacks, |is_sent, lack| match lack {
                _ if !is_sent => Sent::Nothing,
                Lack::LeftOut => Sent::Part,
                _ => Sent::All,
            });
            manifest.sent = manifest.sent.zip(&share, |one, other| *one.max(other));
        }
        if has_all_come {
            // As for a store, a horizon is firm only once no record is held back or stranded between the two.
            let is_firm =
                ours.has_tables && findings.leftovers.has_all() && self.report.held_back == 0;
            let mut told =
                ours.horizons.zip(&sent, |horizon, is_sent| match *is_sent && horizon.at <= now {
                    true => Horizon {
                        firm: if is_firm { horizon.firm } else { Version::MIN },
                        ..*horizon
                    },
                    false => Horizon::default(),
                });
            told.named.retain(|tree, _| rules.policy(tree).is_none_or(|name| name == DOCUMENTS));
            manifest.horizons = manifest.horizons.zip(&told, Horizon::raised);
        }
        Ok(manifest)
    }

    /// Compares the store, now that it has adopted the archive's horizons, with what that has `claimed`. Lists
    /// the ranges to read again, and says whether any differs that was read in full.
    fn check(
        &self,
        solo: &Solo,
        standing: &mut Standing,
        (claimed, plan): (&Manifest, &[Stretch]),
        doubted: &mut Vec<Span>,
    ) -> Result<bool> {
        if plan.iter().all(|it| it.claim.is_none() || it.depth == Depth::Equal) {
            return Ok(false);
        }
        let (mut forest, ours) = self.snapshot(solo)?;
        if !is_alike(&ours, solo, claimed) {
            return Ok(false);
        }
        let mut differing = Vec::new();
        for stretch in plan {
            if let Some(claim) = stretch.claim
                && stretch.span.fingerprint(&mut forest)?.0 != claim
            {
                differing.push(stretch);
            }
        }
        if differing.is_empty() && plan.iter().all(|stretch| stretch.claim.is_some()) {
            *standing = Standing { forest, is_settled: true };
            return Ok(false);
        }
        // Another writer of the store is reason enough to differ.
        let since = standing.forest.place().filter(|_| standing.is_settled);
        if since.map(|(_, since)| gains(&mut forest, since, solo.scopes())).transpose()?
            != Some(Some(0))
        {
            return Ok(false);
        }
        doubted.extend(
            differing.iter().filter(|it| it.depth == Depth::Recent).map(|it| it.span.clone()),
        );
        Ok(doubted.is_empty() && !differing.is_empty())
    }
}

/// The sum of the labels that have arrived after `since`, unless the store has also changed in other ways.
fn gains(forest: &mut Forest, since: Checkpoint, scopes: &Scopes) -> Result<Option<u128>> {
    let (mut arrivals, mut sum) = (Arrivals::since(since), 0);
    while arrivals.visit_next(forest, |item, label| sum ^= summand(item, label))? {}
    Ok((!forest.has_gaps(since, scopes)?).then_some(sum))
}

/// Whether a store that has all records of a state, and no others, has just the tombstones that count there.
fn is_alike(ours: &Inventory, solo: &Solo, state: &Manifest) -> bool {
    let at =
        |horizons: &PerTree<Horizon>| clipped(horizons, solo.scopes()).map(|horizon| horizon.at);
    ours.weak == Version::MIN
        && solo.left_out().is_empty()
        && at(&ours.horizons) == at(&state.horizons)
}

fn clipped<T: Copy + Default + PartialEq>(table: &PerTree<T>, scopes: &Scopes) -> PerTree<T> {
    table.zip(scopes, |value, flow| if flow.is_any() { *value } else { T::default() })
}
