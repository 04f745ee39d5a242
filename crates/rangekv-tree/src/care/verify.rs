//! Checking all of a commit against the file itself, never against the cache.

use std::sync::Arc;

use super::gap::{Gap, Spot};
use super::owners::Owners;
use super::{Damage, detail_of};
use crate::EntryRef;
use crate::commit::{Commit, Format, Head, Header, Listing};
use crate::file::Pager;
use crate::file::walk::{Place, Visitor, walk};
use crate::label::Counts;
use crate::log::{LoggedTree, WriteRef};
use crate::page::{Page, Pointer, Root};
use crate::read::lookup;
use crate::{Bytes, Catalog, Database, Entry, Error, Label, Result, Snapshot, Summary};

impl Database {
    /// Reads the whole of the latest commit, and lists what is damaged.
    ///
    /// It checks every checksum, those of the log included, the order of the keys, each entry's label and arrival number,
    /// every label and count above it, and that each page belongs to exactly one tree, value or list of free pages.
    /// Writers may carry on meanwhile. Commits that were [dropped](crate::Warning::CommitsDropped)
    /// on opening are no damage, but it warns of them again.
    pub fn verify(&self) -> Result<Vec<Damage>> {
        self.0.warn_of_dropped_commits();
        let Findings { front, gaps, others, .. } = Findings::of(&self.snapshot()?)?;
        let gaps = gaps.into_iter().map(|gap| gap.damage.within(gap.catalog));
        Ok(front.into_iter().chain(others).chain(gaps).collect())
    }
}

/// A commit's damage, sorted by what it takes to mend it.
pub(super) struct Findings {
    /// In the spare header, the marks, the history and the log, which can be written anew from memory.
    pub front: Vec<Damage>,
    /// By catalog, tree and key.
    pub gaps: Vec<Gap>,
    /// What only a salvage mends.
    pub others: Vec<Damage>,
    pub owners: Owners,
}

impl Findings {
    pub fn of(snapshot: &Snapshot) -> Result<Self> {
        let (pager, commit) = (snapshot.pager(), snapshot.record());
        let owners = Owners::new(pager, commit.end)?;
        let (catalog, tree, trees, found, gaps) = Default::default();
        let mut check = Check { pager, commit, owners, catalog, tree, trees, found, gaps };
        let damage = |checks: Vec<Result<()>>| {
            checks.into_iter().filter_map(Result::err).map(detail_of).map(Damage::in_file).collect()
        };
        let spare = Header::read_copy(&pager.file).map(drop);
        let spare = spare.map_err(|_| pager.file.corrupt("its spare header is lost"));
        let front: Vec<_> = damage(vec![
            spare,
            check_marks(snapshot),
            check_history(snapshot),
            check_ring(snapshot),
        ]);
        let header = Header::read(&pager.file).map(drop);
        check.found = damage(vec![header, check.owners.claim_free_space(pager, commit)]);
        for (catalog, root) in commit.catalogs() {
            (check.catalog, check.tree) = (catalog, None);
            walk(pager, root, &mut check)?;
            for (name, root) in std::mem::take(&mut check.trees) {
                check.tree = Some(name);
                walk(pager, &root, &mut check)?;
            }
        }
        check.found.extend(check_logged_writes(snapshot));
        for gap in &mut check.gaps {
            if let Some(log) = snapshot.log().tree(gap.catalog, gap.tree()) {
                gap.summary =
                    log.summary(&gap.damage.from, gap.damage.to.as_deref(), pager, &gap.summary);
                gap.log = Some(Arc::clone(log));
            }
        }
        // The pages under a damaged one have no owner either, and need no second mention.
        let Check { mut found, gaps, owners, .. } = check;
        if let Some(page) = owners.unowned().next().filter(|_| found.is_empty() && gaps.is_empty())
        {
            found.push(Damage::in_file(format!("{page} is neither in use nor free")));
        }
        Ok(Self { front, gaps, others: found, owners })
    }
}

fn check_marks(snapshot: &Snapshot) -> Result<()> {
    if !snapshot.0.head.marks.are_intact() {
        return Err(snapshot
            .pager()
            .file
            .corrupt("a commit's mark fails its checksum; the next write mends it"));
    }
    Ok(())
}

fn check_history(snapshot: &Snapshot) -> Result<()> {
    let (pager, history) = (snapshot.pager(), &snapshot.record().history);
    if history.read_older(pager)?.is_none() {
        return Err(pager.file.corrupt("its older history is lost; that costs no record"));
    }
    Ok(())
}

/// Replays the log from the file. Writers overwrite older commits' records, so it takes the latest.
fn check_ring(snapshot: &Snapshot) -> Result<()> {
    let (shared, mut head) = (&snapshot.0.shared, Arc::clone(&snapshot.0.head));
    loop {
        let again = Head::replay(&shared.pager, (&head.slot, head.marks), head.number(), None);
        let is_whole = again.map(|again| again.number() == head.number());
        if let Ok(true) = is_whole {
            return Ok(());
        }
        let older = std::mem::replace(&mut head, shared.head()?);
        if older.identity == head.identity {
            return is_whole.and(Err(shared.pager.file.damaged_log()));
        }
    }
}

/// Each must have its own label, and that of the entry which it hides.
fn check_logged_writes(snapshot: &Snapshot) -> Vec<Damage> {
    let (pager, mut found) = (snapshot.pager(), Vec::new());
    for LoggedTree { catalog, name, overlay } in &snapshot.log().trees {
        let Ok(tree) = snapshot.tree_in(*catalog, name) else { continue };
        let tag = catalog.tree_tag(name);
        overlay.each(0..overlay.len(), |write| {
            let write @ WriteRef { key, body, label, hidden, .. } = write.get();
            let value = body.kind.is_live().then(|| body.payload());
            let entry = Entry { key, stamp: body.stamp(), value };
            let is_hidden = |it: EntryRef<'_>| hidden == Some((it.is_live(), it.label()));
            // A page that cannot be read has been reported.
            let hides = lookup(pager, &tree.listing.root, key, is_hidden);
            let is_right = tree.exists()
                && (!write.is_entry() || *Label::of_entry(&*pager.monoid, tag, entry) == *label)
                && hides.map_or(true, |hides| hides.unwrap_or(hidden.is_none()));
            let detail = || "a record in the log does not match its hash or its tree".to_owned();
            found.extend(
                (!is_right).then(|| Damage::at_key(Some(name), key, detail()).within(*catalog)),
            );
        });
    }
    found
}

struct Check<'a> {
    pager: &'a Pager,
    commit: &'a Commit,
    owners: Owners,
    catalog: Catalog,
    /// `None` while the catalog is walked.
    tree: Option<Bytes>,
    trees: Vec<(Bytes, Root)>,
    found: Vec<Damage>,
    gaps: Vec<Gap>,
}

impl Check<'_> {
    fn report(&mut self, place: &Place<'_>, problem: &str) {
        let detail = format!("{} {problem}", place.root.to.page);
        self.found.push(Damage::at(self.tree.as_deref(), place, detail).within(self.catalog));
    }

    /// A hole in a catalog is no gap: no peer has what was in it.
    fn lose(&mut self, damage: Damage, spot: Spot, summary: Summary) {
        match damage.tree {
            Some(_) => self.gaps.push(Gap::new(self.catalog, damage, spot, summary)),
            None => self.found.push(damage),
        }
    }

    fn entry(&mut self, page: &Page, index: usize, leaf: Pointer) -> Result<()> {
        let body = page.cell(index).body;
        if let Some(blob) = body.blob()
            && !(self.owners.claim_blob(blob) && blob.at.birth <= leaf.birth)
        {
            return Err(self
                .pager
                .file
                .corrupt(format!("the value at {} is not in pages of its own", blob.at.page)));
        }
        if let Err(error) = checked_value(self.pager, page, index) {
            let damage = Damage::at_key(self.tree.as_deref(), &page.key(index), detail_of(error));
            let counts = Counts { all: 1, live: body.kind.is_live().into() };
            let label = Label::from_bytes(page.labels(index..index + 1));
            self.lose(damage, Spot::Entry(body.bytes.to_vec()), Summary::new(label, counts));
        } else if self.tree.is_none() {
            let root = Listing::decode(self.pager, body.payload(), self.commit.end)?.root;
            self.trees.push((page.key(index), root));
        }
        Ok(())
    }
}

impl Visitor for Check<'_> {
    fn enters(&mut self, place: &Place<'_>) -> bool {
        let sole = self.owners.claim_page(place.root.to.page);
        if !sole {
            self.report(place, "has a second owner, or lies past the end");
        }
        sole
    }

    fn page(&mut self, page: &Page, place: &Place<'_>) -> Result<()> {
        let at = place.root.to;
        if Label::of_labels(&*self.pager.monoid, page.tree_tag(), page.labels(0..page.len()))
            != place.root.summary.label
        {
            self.report(place, "does not have the label that its parent gives it");
        }
        let tag = self.tree.as_deref().map(|name| self.catalog.tree_tag(name));
        if page.tree_tag() != tag.unwrap_or(self.catalog.tag()) {
            self.report(place, "belongs to another tree");
        }
        let younger_child =
            !page.is_leaf() && (0..page.len()).any(|index| page.pointer(index).birth > at.birth);
        if younger_child || at.birth > self.commit.number {
            self.report(place, "is older than its child, or newer than its commit");
        }
        let may_have_arrivals = page.is_leaf() && self.commit.format == Format::Three;
        if page.has_arrivals()
            && !(may_have_arrivals && page.arrivals(0..page.len()).all(|it| it <= at.birth))
        {
            self.report(place, "has arrival numbers that are later than itself, or out of place");
        }
        for index in 0..page.bodies().count() {
            if let Err(error) = self.entry(page, index, at) {
                let key = page.key(index);
                let damage = Damage::at_key(self.tree.as_deref(), &key, detail_of(error));
                self.found.push(damage.within(self.catalog));
            }
        }
        Ok(())
    }

    fn lost(&mut self, place: &Place<'_>, error: Error) -> Result<()> {
        let damage = Damage::at(self.tree.as_deref(), place, detail_of(error));
        self.lose(damage, Spot::Page(place.root.clone()), place.root.summary.clone());
        Ok(())
    }
}

/// The value of an entry, if the entry has the label that its leaf says.
pub(super) fn checked_value(pager: &Pager, leaf: &Page, index: usize) -> Result<Option<Bytes>> {
    let (key, body) = (&*leaf.key(index), leaf.cell(index).body);
    let value = pager.value(body)?;
    let entry = Entry { key, stamp: body.stamp(), value: value.as_deref() };
    if *Label::of_entry(&*pager.monoid, leaf.tree_tag(), entry) != *leaf.labels(index..index + 1) {
        return Err(pager.file.corrupt("a record does not match its hash"));
    }
    Ok(value)
}
