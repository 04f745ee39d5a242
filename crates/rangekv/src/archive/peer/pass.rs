//! One pass over a store and one state of an archive.
//!
//! It commits what it takes, then publishes what it sends, and only then adopts the archive's horizons, which
//! may drop tombstones. Last it checks the store against the archive's claims.

use super::bookmark::{Bookmark, Leftovers, Ranges};
use super::meeting::{Findings, Meeting};
use super::plan::Plan;
use super::proof::{Standing, Verdict};
use super::survey::Survey;
use super::terms;
use crate::archive::claims::{Span, claims_of};
use crate::archive::format::{Id, Manifest};
use crate::archive::packs::{PackWriter, Reading, Rules};
use crate::archive::states::View;
use crate::error::{Error, Result};
use crate::report::{DiffReport, Report, Side};
use crate::store::Store;
use crate::store::replica::{Flow, Lack};
use crate::sync::{Solo, SyncOptions};

/// What a pass is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Aim {
    Diff,
    Sync,
    /// With an archive that is damaged. It sends what the rest lacks, and may take what that has.
    Salvage {
        takes: bool,
    },
    /// It sends all that the archive lacks without its lost packs. The store may have had all of the archive.
    Heal {
        had_all: bool,
    },
}

pub(super) struct Pass<'a> {
    pub store: &'a Store,
    pub options: &'a SyncOptions,
    pub follows: bool,
    pub survey: &'a mut Survey,
    /// It becomes the view of what the pass publishes.
    pub view: &'a mut View,
    pub aim: Aim,
    /// The ranges to read in full, whatever is claimed or remembered.
    pub doubted: &'a [Span],
    /// The packs and manifests that the archive is to do without.
    pub lost: &'a [Id],
}

/// What a pass has done, also if it fails.
#[derive(Default)]
pub(super) struct Done {
    pub report: Report,
    pub differences: DiffReport,
}

/// What a pass that has run to its end leaves.
#[derive(Default)]
pub(super) struct Passed {
    pub bookmark: Option<Bookmark>,
    /// Whether that says more than the one that the pass went by.
    pub is_news: bool,
    /// Whether the store has all of the archive in scope.
    pub has_all: bool,
    /// The ranges in which the store differs from the archive's claims for no reason.
    pub doubted: Vec<Span>,
    /// Why the call is to fail all the same.
    pub error: Option<Error>,
}

impl<'a> Pass<'a> {
    pub fn run(mut self, done: &mut Done) -> Result<Passed> {
        let mut meeting = self.begin()?;
        let passed = self.carry_out(&mut meeting, &mut done.report);
        if passed.is_err() {
            // The error that has ended it says more than one in keeping what has come.
            let _ = meeting.solo.keep_all();
        }
        let Report { sent, healed, .. } = done.report;
        (done.report, done.differences) =
            (Report { sent, healed, ..meeting.solo.report() }, meeting.solo.differences());
        passed.map(|passed| Passed { error: meeting.solo.last_error(&done.report), ..passed })
    }

    /// Takes the store's snapshot, and agrees on terms with what the archive's state says.
    fn begin(&self) -> Result<Meeting<'a>> {
        let (store, state, visit) = (self.store, &self.view.state, &self.survey.visit);
        let mut solo = Solo::begin(store, self.options, self.aim == Aim::Diff, self.follows)?;
        let mut rules = Rules::new(visit, state, store.latest_accepted());
        terms::add_own_trees(&mut rules, store, solo.ours());
        solo.agree(terms::inventory(state, &rules, solo.scopes()))?;
        let reading = match self.aim {
            Aim::Salvage { .. } | Aim::Heal { .. } => Reading::Remains,
            _ if solo.ours().records == 0 && rules.horizons == state.horizons => {
                Reading::AsNewcomer
            }
            _ => Reading::All,
        };
        let allowed = Flow {
            reads: matches!(self.aim, Aim::Diff | Aim::Sync | Aim::Salvage { takes: true }),
            writes: self.aim != Aim::Diff && solo.scopes().flow().writes && !visit.is_static(),
        };
        Ok(Meeting {
            heals: if let Aim::Heal { had_all } = self.aim { Some(had_all) } else { None },
            packs: state
                .packs
                .iter()
                .filter(|pack| !self.lost.contains(&pack.id))
                .copied()
                .collect(),
            writer: PackWriter::new(visit, self.view.next_generation())?,
            findings: Findings::default(),
            all: None,
            store,
            solo,
            rules,
            reading,
            allowed,
        })
    }

    /// It counts in `report` only what it has published.
    fn carry_out(&mut self, meeting: &mut Meeting<'_>, report: &mut Report) -> Result<Passed> {
        let claimed = self.view.state.clone();
        let mut plan = match self.lost {
            [] => Plan::new(meeting, self.survey, &claimed, self.doubted)?,
            _ => Plan::in_full(meeting, &claimed)?,
        };
        let estimate = plan.records_there(meeting);
        meeting.solo.set_records_there(estimate)?;
        plan.walk(meeting, self.options)?;
        let refusal = match meeting.solo.commit(records_there(meeting, estimate)) {
            Err(refusal @ Error::TooManyDeletes { .. }) => Some(refusal),
            committed => committed.map(|()| None)?,
        };
        // The store may also have held back records that the meeting took to be fine.
        let ([held_here, held_there], is_atomic) =
            (meeting.findings.held, meeting.solo.is_atomic());
        let has_all_come = refusal.is_none()
            && !matches!(self.aim, Aim::Salvage { .. })
            && meeting.solo.report().held_back
                == held_there + if is_atomic { 0 } else { held_here };
        let has_all_gone = !is_atomic || held_there == 0;
        meeting.findings.leftovers.has_more_there |= !has_all_come;

        let mut standing = Standing::after(meeting)?;
        let mut own = Vec::new();
        if meeting.allowed.writes
            && has_all_gone
            && let Some(manifest) = self.manifest(meeting, &mut standing, &plan, has_all_come)?
        {
            own.extend(manifest.packs.last().filter(|_| manifest.added > 0).map(|pack| pack.id));
            own.push(manifest.link.id);
            let counts = (manifest.added, (manifest.lost.len() - claimed.lost.len()) as u64);
            self.view.publish(&self.survey.visit, manifest)?;
            (report.sent, report.healed) = counts;
        }
        refusal.map_or(Ok(()), Err)?;
        if matches!(self.aim, Aim::Sync | Aim::Diff) {
            meeting.solo.finish()?;
        }
        match self.aim != Aim::Diff && has_all_come && has_all_gone {
            true => self.conclude(meeting, standing, (&claimed, &plan), own),
            false => Ok(Passed::default()),
        }
    }

    /// Writes the pack, and gives the manifest that adds it, unless there is nothing to say.
    fn manifest(
        &self,
        meeting: &mut Meeting<'_>,
        standing: &mut Standing,
        plan: &Plan,
        has_all_come: bool,
    ) -> Result<Option<Manifest>> {
        let (mut manifest, mut pack_bytes) = (self.view.next_manifest(self.store.now())?, 0);
        (manifest.scheme, manifest.claims) = (self.store.scheme().description(), Vec::new());
        if !self.lost.is_empty() {
            manifest.do_without(self.lost.iter().copied());
        }
        if meeting.writer.records() > 0 {
            let pack = meeting.writer.finish(None)?;
            (manifest.added, manifest.is_new_state, pack_bytes) = (pack.records, true, pack.bytes);
            manifest.packs.push(pack);
            manifest.newest = Some(pack);
            terms::note_sent(&mut manifest, meeting);
        }
        if has_all_come {
            terms::adopt_horizons(&mut manifest, meeting);
        }
        if !manifest.is_new_state && manifest.horizons == self.view.state.horizons {
            return Ok(None);
        }
        let is_equal = standing.is_settled && meeting.findings.leftovers == Leftovers::default();
        if is_equal && terms::is_alike(meeting.solo.ours(), &meeting.solo, &manifest) {
            manifest.claims = claims_of(&mut standing.forest, &plan.spans, pack_bytes)?;
        }
        Ok(Some(manifest))
    }

    /// Checks the claims, and makes the bookmark. The pass has written the packs and manifests that are its `own`.
    fn conclude(
        &self,
        meeting: &Meeting<'_>,
        mut standing: Standing,
        (claimed, plan): (&Manifest, &Plan),
        mut own: Vec<Id>,
    ) -> Result<Passed> {
        let (view, leftovers, earlier) =
            (&*self.view, &meeting.findings.leftovers, plan.bookmark.as_ref());
        let was_disputed =
            earlier.is_some_and(|it| it.is_disputed && it.view.state.link == claimed.link);
        let Verdict { doubted, is_disputed } =
            match self.aim == Aim::Sync && leftovers.is_listed_in_full() && !was_disputed {
                true => standing.check(meeting, claimed, &plan.stretches)?,
                false => Verdict { doubted: Vec::new(), is_disputed: was_disputed },
            };
        let packs = |view: &View| Vec::from_iter(view.state.packs.iter().map(|pack| pack.id));
        let mut settled = packs(view);
        // What was taken then lies after the place, and only reading its packs again tells it from our own writes.
        if !standing.is_settled {
            settled.retain(|id| own.contains(id));
            settled.extend(earlier.into_iter().flat_map(|earlier| packs(&earlier.view)));
        }
        let ranges = Ranges::of(meeting.solo.scopes(), meeting.solo.left_out());
        own.extend(
            earlier.filter(|it| it.ranges == ranges).into_iter().flat_map(|it| it.own.clone()),
        );
        own.retain(|id| packs(view).contains(id) || view.heads.iter().any(|head| head.id == *id));
        let is_known = earlier.is_some_and(|it| {
            (&it.view.heads, it.view.listing.sum) == (&view.heads, view.listing.sum)
                && (&it.settled, &it.leftovers, it.is_disputed)
                    == (&settled, leftovers, is_disputed)
        });
        let bookmark = standing.place().map(|place| Bookmark {
            ranges,
            place,
            settled,
            leftovers: leftovers.clone(),
            view: view.clone(),
            own,
            is_disputed,
            has_many_files: false,
            had_damage: !self.survey.present_damage(view).is_empty(),
        });
        let is_news = !is_known || meeting.findings.has_taken || plan.has_arrivals();
        Ok(Passed { bookmark, is_news, has_all: leftovers.has_all(), doubted, error: None })
    }
}

/// How many records the archive had in scope, now that the meeting has counted. A store that is partial must not
/// take an archive that is no larger for a whole one. One that was whole must not lose that to an `estimate`.
fn records_there(meeting: &Meeting<'_>, estimate: u64) -> u64 {
    let (ours, only) = (meeting.solo.ours(), meeting.findings.only);
    let counted =
        (ours.records + only[Side::There as usize]).saturating_sub(only[Side::Here as usize]);
    let is_partial = ours.lacks.values().any(|lack| *lack == Lack::LeftOut);
    if is_partial || !meeting.solo.scopes().flow().reads { counted } else { counted.max(estimate) }
}
