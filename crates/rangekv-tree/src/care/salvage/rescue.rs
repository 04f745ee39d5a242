//! Finding the intact entries of a damaged file. Each must match its own label.
//!
//! They are looked for in three places: the leaves that can be reached; damaged leaves that still
//! parse; and, when a branch is lost, the *orphans*: pages that are neither free nor reached, which
//! are the ones that were under it.

use std::collections::BTreeMap;

use super::{Doubtful, Remains, Start};
use crate::care::owners::Owners;
use crate::care::verify::checked_value;
use crate::care::{Damage, detail_of};
use crate::commit::Listing;
use crate::file::Pager;
use crate::file::walk::{Place, Visitor, walk};
use crate::log::LoggedTree;
use crate::page::{FRONT_PAGES, Page, PageNo, Root};
use crate::{Bytes, Catalog, CommitNo, Entry, Error, PAGE_BYTES, Result, Transaction};
use crate::{Label, Stored};

/// How a leaf was found.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Leaf {
    Reached,
    Damaged,
    Orphan,
}

/// What is known of one tree, or of the catalog.
#[derive(Default)]
struct Found {
    /// `None` for the catalog.
    name: Option<Vec<u8>>,
    note: Vec<u8>,
    /// The commit that last wrote its pages.
    last_paged: CommitNo,
    lost: Vec<Damage>,
    /// Whether intact leaves may lie under a lost page.
    has_orphans: bool,
    /// Whether the name is made up.
    unnamed: bool,
}

pub(super) struct Rescue<'a> {
    pager: &'a Pager,
    start: Start<'a>,
    end: PageNo,
    txn: Transaction,
    doubtful: &'a mut Doubtful,
    owners: Owners,
    /// Without the list of free pages, an orphan cannot be told from an outdated page.
    knows_free_pages: bool,
    in_file: Vec<Damage>,
    /// By tag.
    trees: BTreeMap<u64, Found>,
    /// The trees that the catalog has given and that are still to be walked.
    roots: Vec<(u64, Root)>,
    walking: u64,
}

impl<'a> Rescue<'a> {
    pub fn new(
        pager: &'a Pager,
        start: Start<'a>,
        txn: Transaction,
        doubtful: &'a mut Doubtful,
        mut in_file: Vec<Damage>,
    ) -> Result<Self> {
        let end = match start {
            Start::At(commit) => commit.end,
            Start::Search { .. } => PageNo(pager.file.size()? / PAGE_BYTES as u64),
        };
        let (mut owners, mut knows_free_pages) = (Owners::new(pager, end)?, false);
        if let Start::At(commit) = start {
            match owners.claim_free_space(pager, commit) {
                Ok(()) => knows_free_pages = true,
                Err(error) => {
                    in_file.push(Damage::in_file(detail_of(error)));
                    owners = Owners::new(pager, end)?;
                }
            }
        }
        let (trees, roots, walking) = (BTreeMap::new(), Vec::new(), Catalog::Main.tag());
        Ok(Self {
            pager,
            start,
            end,
            txn,
            doubtful,
            owners,
            knows_free_pages,
            in_file,
            trees,
            roots,
            walking,
        })
    }

    pub fn run(mut self, log: &Remains) -> Result<Vec<Damage>> {
        let all_listed = self.list_trees()?;
        while let Some((tag, root)) = self.roots.pop() {
            self.walking = tag;
            walk(self.pager, &root, &mut self)?;
        }
        if !all_listed || self.trees.values().any(|tree| tree.has_orphans) {
            let old_listings = if all_listed {
                BTreeMap::new()
            } else {
                self.search_for_listings(CommitNo(u64::MAX))
            };
            let names = old_listings
                .into_iter()
                .map(|((catalog, name), (_, listing))| (catalog.tree_tag(&name), (name, listing)))
                .collect();
            self.for_orphans(|rescue, leaf| match leaf.tree_tag() {
                tag if Catalog::is_own_tag(tag) => Ok(()),
                tag if all_listed && !rescue.trees.contains_key(&tag) => Ok(()),
                tag => {
                    rescue.name_if_unlisted(tag, &names);
                    rescue.copy_leaf(leaf, tag, Leaf::Orphan)
                }
            })?;
        }

        self.redo(log)?;
        let mut damage = self.in_file;
        for (tag, found) in self.trees.into_iter().filter(|(_, found)| !found.unnamed) {
            let catalog = Catalog::of_tag(tag);
            if let Some(name) = &found.name {
                let tree = self.txn.open_in(catalog, name)?;
                self.txn.set_tree_note(tree, &found.note)?;
            }
            damage.extend(found.lost.into_iter().map(|lost| lost.within(catalog)));
        }
        self.txn.commit()?;
        damage.sort_by(|a, b| (&a.tree, &a.from).cmp(&(&b.tree, &b.from)));
        Ok(damage)
    }

    /// Makes the logged writes over what the pages gave.
    fn redo(&mut self, remains: &Remains) -> Result<()> {
        let (log, monoid) = (&remains.log, &*self.pager.monoid);
        let slot = if let Start::At(commit) = self.start { commit.number } else { CommitNo(0) };
        if log.number > slot && !log.note.is_empty() {
            self.txn.set_note(&log.note)?;
        }
        if remains.gap_after.is_some() {
            let detail = "commits in its log are lost, so any key may lack its latest write";
            self.in_file.push(Damage::in_file(detail));
        }
        for LoggedTree { catalog, name, overlay } in &log.trees {
            let (tree, tag) = (self.txn.open_in(*catalog, name)?, catalog.tree_tag(name));
            let last_paged = self.trees.get(&tag).map_or(CommitNo(0), |found| found.last_paged);
            for write in (0..overlay.len()).filter_map(|index| overlay.at(index)) {
                let (key, commit) = (write.key(), write.commit());
                if commit > last_paged || remains.gap_after.is_none_or(|gap| commit > gap) {
                    self.txn.redo(tree, write)?;
                    continue;
                }
                // It was not folded in if the pages still have what it hid. If they have nothing, it
                // may have been, and removed since.
                match (self.txn.get(tree, key)?, Stored::logged(write)) {
                    (Some(Stored { stamp, value }), _) => {
                        let label = Label::of_entry(
                            monoid,
                            tag,
                            Entry { key, stamp, value: value.as_deref() },
                        );
                        if write.get().hidden.is_some_and(|(_, hidden)| *hidden == *label) {
                            self.txn.redo(tree, write)?;
                        }
                    }
                    (None, Some(Stored { stamp, value })) => self.doubtful.put(
                        *catalog,
                        name,
                        Entry { key, stamp, value: value.as_deref() },
                    )?,
                    (None, None) => {}
                }
            }
        }
        Ok(())
    }

    /// Fills `roots`, and says whether they are certain to be all.
    fn list_trees(&mut self) -> Result<bool> {
        match self.start {
            Start::At(commit) => {
                self.txn.set_note(&commit.note)?;
                for (catalog, root) in commit.catalogs() {
                    let tag = catalog.tag();
                    self.walking = tag;
                    walk(self.pager, root, self)?;
                    if self.tree(tag).has_orphans && self.knows_free_pages {
                        self.for_orphans(|rescue, leaf| match leaf.tree_tag() == tag {
                            true => rescue.copy_leaf(leaf, tag, Leaf::Orphan),
                            false => Ok(()),
                        })?;
                    }
                }
                Ok(Catalog::ALL.iter().all(|catalog| self.tree(catalog.tag()).lost.is_empty()))
            }
            Start::Search { up_to, note } => {
                self.txn.set_note(note)?;
                for ((catalog, key), (stamp, listing)) in &self.search_for_listings(up_to) {
                    self.keep(
                        catalog.tag(),
                        Entry { key, stamp: *stamp, value: Some(listing) },
                        Leaf::Reached,
                    )?;
                }
                Ok(false)
            }
        }
    }

    fn tree(&mut self, tag: u64) -> &mut Found {
        self.trees.entry(tag).or_default()
    }

    /// Each tree's latest stamp and listing, from the catalog leaves anywhere in the file.
    fn search_for_listings(&self, up_to: CommitNo) -> BTreeMap<(Catalog, Bytes), (u64, Vec<u8>)> {
        let mut latest = BTreeMap::new();
        let leaves = (FRONT_PAGES..self.owners.present.0)
            .filter_map(|number| self.pager.intact_leaf(PageNo(number)));
        for leaf in leaves.filter(|leaf| Catalog::is_own_tag(leaf.tree_tag())) {
            let catalog = Catalog::of_tag(leaf.tree_tag());
            for (index, body) in leaf.bodies().enumerate() {
                let name = (catalog, leaf.key(index));
                let is_later = latest.get(&name).is_none_or(|(stamp, _)| body.stamp() > *stamp);
                if is_later && body.stamp() <= up_to.0 && catalog.check_name(&name.1).is_ok() {
                    latest.insert(name, (body.stamp(), body.payload().to_vec()));
                }
            }
        }
        latest
    }

    fn for_orphans(&mut self, adopt: impl Fn(&mut Self, &Page) -> Result<()>) -> Result<()> {
        for number in self.owners.unowned().collect::<Vec<_>>() {
            self.pager.intact_leaf(number).map_or(Ok(()), |leaf| adopt(self, &leaf))?;
        }
        Ok(())
    }

    /// Makes up for a tree's lost listing. Its tag tells which of the old names, by tag, is its own.
    fn name_if_unlisted(&mut self, tag: u64, old: &BTreeMap<u64, (Bytes, Vec<u8>)>) {
        self.trees.entry(tag).or_insert_with(|| {
            let unnamed = tag != Catalog::Main.tree_tag(b"") && !old.contains_key(&tag);
            let (name, note) = match old.get(&tag) {
                Some((name, listing)) => {
                    let listing = Listing::decode(self.pager, listing, self.end);
                    (name.to_vec(), listing.map(|listing| listing.note).unwrap_or_default())
                }
                None if unnamed => (format!("unnamed-{tag:016x}").into_bytes(), Vec::new()),
                None => Default::default(),
            };
            let detail = "the tree's root is lost; the file was searched for its leaves";
            let lost = vec![Damage { tree: Some(name.clone()), ..Damage::in_file(detail) }];
            Found {
                name: Some(name),
                note,
                lost,
                has_orphans: true,
                unnamed,
                last_paged: CommitNo(u64::MAX),
            }
        });
    }

    /// A leaf that was not reached gives only entries in ranges that are known to be lost.
    fn copy_leaf(&mut self, leaf: &Page, tag: u64, how: Leaf) -> Result<()> {
        let reached = how == Leaf::Reached;
        for (index, body) in leaf.bodies().enumerate() {
            let key = leaf.key(index);
            if !reached && !self.tree(tag).lost.iter().rev().any(|range| range.covers(&key)) {
                continue;
            }
            if let Some(blob) = body.blob().filter(|_| reached) {
                self.owners.claim_blob(blob);
            }
            match checked_value(self.pager, leaf, index) {
                Ok(value) => {
                    let entry = Entry { key: &key, stamp: body.stamp(), value: value.as_deref() };
                    self.keep(tag, entry, how)?;
                }
                Err(error) if reached => {
                    let found = self.tree(tag);
                    found.lost.push(Damage::at_key(found.name.as_deref(), &key, detail_of(error)));
                }
                Err(_) => {}
            }
        }
        Ok(())
    }

    fn keep(&mut self, tag: u64, entry: Entry<'_>, how: Leaf) -> Result<()> {
        let catalog = Catalog::of_tag(tag);
        if let Some(Found { name: Some(name), unnamed, .. }) = self.trees.get(&tag) {
            if *unnamed || (how == Leaf::Orphan && !self.knows_free_pages) {
                return self.doubtful.put(catalog, name, entry);
            }
            let tree = self.txn.open_in(catalog, name)?;
            return self.txn.put(tree, entry);
        }
        match Listing::decode(self.pager, entry.value.unwrap_or_default(), self.end) {
            Ok(Listing { root, note }) if catalog.check_name(entry.key).is_ok() => {
                self.trees.insert(
                    catalog.tree_tag(entry.key),
                    Found {
                        name: Some(entry.key.to_vec()),
                        note,
                        last_paged: CommitNo(entry.stamp),
                        ..Found::default()
                    },
                );
                self.roots.push((catalog.tree_tag(entry.key), root));
            }
            _ => self.tree(tag).lost.push(Damage::at_key(
                None,
                entry.key,
                "a tree's listing is malformed".into(),
            )),
        }
        Ok(())
    }

    fn lose(&mut self, place: &Place<'_>, detail: String) {
        let found = self.tree(self.walking);
        found.lost.push(Damage::at(found.name.as_deref(), place, detail));
        found.has_orphans |= place.root.level > 0;
    }
}

impl Visitor for Rescue<'_> {
    fn enters(&mut self, place: &Place<'_>) -> bool {
        let page = place.root.to.page;
        let sole = self.owners.claim_page(page);
        if !sole {
            self.lose(place, format!("{page} has a second owner, or lies past the end"));
        }
        sole
    }

    fn page(&mut self, page: &Page, _: &Place<'_>) -> Result<()> {
        self.copy_leaf(page, self.walking, Leaf::Reached)
    }

    fn lost(&mut self, place: &Place<'_>, error: Error) -> Result<()> {
        self.lose(place, detail_of(error));
        // Only the right page with some bytes changed will do: another page's entries are outdated.
        let at = place.root.to;
        let raw = self.pager.read_raw(at.page).ok().filter(|raw| raw.is_damaged_copy_of(at));
        match raw.and_then(|raw| raw.check(self.pager.width, CommitNo::default())) {
            Some(page) => self.copy_leaf(&page, self.walking, Leaf::Damaged),
            None => Ok(()),
        }
    }
}
