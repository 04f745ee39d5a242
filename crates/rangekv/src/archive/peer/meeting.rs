//! What becomes of one key that may differ between a store and an archive.
//!
//! Often only the archive's new packs have been read. That is enough where the winner is all that matters.
//! Where it matters whether the archive has the key at all, or just what it has, all packs are asked.

use std::collections::BTreeSet;

use super::bookmark::Leftovers;
use super::own::{Own, take_large};
use crate::archive::format::{Pack, Record, Value};
use crate::archive::packs::{Merged, PackWriter, Reading, Rules};
use crate::error::{Error, Result};
use crate::record::{HoldReason, RecordRef, Rule, Version, Window, Winner};
use crate::report::{DifferenceKind, Side};
use crate::shown::json_of;
use crate::store::Store;
use crate::store::replica::{Flow, split_item};
use crate::sync::{Role, Solo};

/// A key as a pass has come upon it.
pub(super) struct Key<'a> {
    pub item: &'a [u8],
    pub own: Option<Own>,
    /// Whether the archive may lack our record.
    pub is_new_here: bool,
    /// The records of the packs that were read, and whether those are all packs.
    pub theirs: Vec<Record>,
    pub is_whole: bool,
}

/// What a pass has found so far.
#[derive(Default)]
pub(super) struct Findings {
    pub leftovers: Leftovers,
    /// Whether the store was asked to change, and the sum of the labels that it should have gained.
    pub has_taken: bool,
    pub gained: u128,
    /// How many records are held back here, and there.
    pub held: [u64; 2],
    /// How many keys only the store has, at most, and only the archive.
    pub only: [u64; 2],
    /// The trees that records were sent to.
    pub trees: BTreeSet<Vec<u8>>,
    /// Grows with each record that is sent or left over, after which the archive's claims say nothing.
    pub changes: u64,
}

pub(super) struct Meeting<'a> {
    pub store: &'a Store,
    pub solo: Solo,
    pub rules: Rules,
    /// Which way records may move at most.
    pub allowed: Flow,
    /// For a pass that replaces lost packs: whether the store is known to have all that the archive had.
    pub heals: Option<bool>,
    pub packs: Vec<Pack>,
    pub reading: Reading,
    /// Over all `packs`, once that is needed.
    pub all: Option<Merged>,
    pub writer: PackWriter,
    pub findings: Findings,
}

/// Stands for the labels of some records, in any order.
pub(super) fn summand(item: &[u8], label: &[u8]) -> u128 {
    xxhash_rust::xxh3::xxh3_128_with_seed(label, xxhash_rust::xxh3::xxh3_64(item))
}

impl Meeting<'_> {
    pub fn all(&mut self) -> Result<&mut Merged> {
        let open = || Merged::open(&self.rules.visit, &self.packs, self.reading);
        let all = self.all.take().map_or_else(open, Ok)?;
        Ok(self.all.insert(all))
    }

    /// Keys must ascend. Says whether the two sides differ in it.
    pub fn meet(&mut self, mut key: Key<'_>) -> Result<bool> {
        let place = split_item(key.item)?;
        if self.solo.left_out().contains(place.0) {
            return Ok(false);
        }
        key.theirs = self.rules.reduce(place, key.theirs)?;
        if let (Some(own), [only]) = (&key.own, &key.theirs[..])
            && own.is_same(only)?
        {
            return Ok(false);
        }
        let here = self.solo.ours().window(self.store, place.0, place.1, Rule::Winner);
        let mut there = self.rules.window(place.0, place.1);
        if !key.is_whole && self.needs_all(&key, here, there) {
            let records = self.all()?.take(key.item, None)?;
            return self.meet(Key { theirs: records, is_whole: true, is_new_here: true, ..key });
        }
        if key.own.is_none() {
            key.theirs.retain(|record| !self.rules.is_buried(place.0, place.1, record));
        }
        match (&key.own, key.theirs.is_empty()) {
            (None, true) => return Ok(false),
            (None, false) => self.findings.only[Side::There as usize] += 1,
            (Some(_), true) => self.findings.only[Side::Here as usize] += 1,
            (Some(_), false) => {}
        }
        if self.solo.role() != Role::Sync {
            return self.compare(&key, place, there);
        }
        let flow = self.solo.scopes().get(place.0, place.1).and(self.allowed);
        let mut has_ours = false;
        for record in &key.theirs {
            match &key.own {
                Some(own) if own.is_same(record)? => has_ours = true,
                // What had beaten it was in a lost pack, and has been purged here.
                None if self.heals == Some(true)
                    && record.version < here.late_before.max(there.horizon) =>
                {
                    self.send(key.item, |pack| {
                        pack.add(key.item, &Record { value: None, ..*record })
                    })?
                }
                _ => self.offer_here(&key, record, here, flow)?,
            }
        }
        if self.heals.is_some() {
            (there.horizon, there.late_before) = (Version::MIN, Version::MIN);
        }
        if let Some(own) = key.own.as_ref().filter(|_| key.is_new_here && !has_ours) {
            self.offer_there(&key, own, there, flow)?;
        }
        Ok(true)
    }

    /// Whether the packs that were read before may tell more of the key.
    fn needs_all(&self, key: &Key<'_>, here: Window, there: Window) -> bool {
        let Some(own) = &key.own else {
            // A tombstone that this store does not keep may have beaten them.
            let purged = here.late_before.max(there.horizon);
            let is_old =
                |it: &Record| it.version < purged || (there.has_documents && purged > Version::MIN);
            // One that is new here and has no record was left unsent, and has been purged since.
            return key.is_new_here
                || key.theirs.iter().any(|record| record.value.is_some() && is_old(record));
        };
        match (self.solo.role(), &key.theirs[..]) {
            (Role::Sync, theirs) => {
                own.precedence.version < there.horizon
                    && theirs.iter().all(|it| it.version > there.latest)
            }
            (_, [only]) => {
                key.is_new_here || there.between(only.precedence(), own.precedence).is_none()
            }
            _ => true,
        }
    }

    fn offer_here(
        &mut self,
        key: &Key<'_>,
        record: &Record,
        window: Window,
        flow: Flow,
    ) -> Result<()> {
        let (place, mut is_unmergeable) = (split_item(key.item)?, false);
        let by_value = || {
            let own = key.own.as_ref().map(Own::load).transpose()?;
            let winner =
                own.map(|own| self.rules.winner(place, record, &own)).transpose()?.flatten();
            is_unmergeable = winner.is_none();
            Ok::<_, Error>(winner.unwrap_or(Winner::New))
        };
        let judged = window.judge(
            record.precedence(),
            key.own.as_ref().map(|it| it.precedence),
            by_value,
        )?;
        let named = named(place, record.version);
        match judged {
            Ok(Winner::Old) => {}
            Err(HoldReason::Late)
                if !flow.reads && self.allowed.reads && record.version < window.horizon =>
            {
                self.solo.strand(Side::There, named);
                self.leave_doubtful(key.item, false);
            }
            _ if !flow.reads => {
                self.findings.leftovers.has_more_there = true;
                self.findings.leftovers.holds_more |= !self.allowed.reads;
                self.findings.changes += 1;
            }
            Ok(winner) => {
                self.take(key.item, record, winner)?;
                // The store says what is wrong with it.
                is_unmergeable.then(|| self.leave_doubtful(key.item, true));
            }
            Err(reason) => match (reason == HoldReason::Late && self.reading != Reading::Remains)
                .then(|| self.solo.settle_theirs(named, flow.writes))
                .flatten()
            {
                Some(Some(version)) => {
                    // It is not among the gains, so that it goes back as a record of ours.
                    let gained = self.findings.gained;
                    self.take(
                        key.item,
                        &Record { version, value: record.value.clone() },
                        Winner::New,
                    )?;
                    self.findings.gained = gained;
                }
                Some(None) => self.send(key.item, |pack| {
                    pack.add(key.item, &Record { value: None, ..*record })
                })?,
                None => {
                    self.solo.hold_back(Side::Here, named, reason);
                    self.leave_doubtful(key.item, true);
                }
            },
        }
        Ok(())
    }

    fn offer_there(&mut self, key: &Key<'_>, own: &Own, window: Window, flow: Flow) -> Result<()> {
        let place = split_item(key.item)?;
        let theirs = key.theirs.iter().rfind(|record| record.version <= window.latest);
        let by_value = || {
            let winner = theirs.map(|theirs| self.rules.winner(place, &own.load()?, theirs));
            Ok::<_, Error>(winner.transpose()?.flatten().unwrap_or(Winner::New))
        };
        let named = named(place, own.precedence.version);
        match window.judge(own.precedence, theirs.map(Record::precedence), by_value)? {
            Ok(Winner::Old) => return Ok(()),
            Ok(_) if flow.writes => return self.send(key.item, |pack| own.send(key.item, pack)),
            Err(HoldReason::Late) if !flow.writes => self.solo.strand(Side::Here, named),
            Err(HoldReason::Late)
                if self.reading != Reading::Remains && self.solo.settle_ours(own.rank)? =>
            {
                self.findings.has_taken = true;
            }
            Err(reason) if flow.writes => {
                self.solo.hold_back(Side::There, named, reason);
                self.findings.held[Side::There as usize] += 1;
            }
            _ => self.solo.count_unsent(),
        }
        self.findings.leftovers.add_unsent(key.item, flow.writes);
        self.findings.changes += 1;
        Ok(())
    }

    /// For a mirror or a diff.
    fn compare(&mut self, key: &Key<'_>, place: (&[u8], &[u8]), window: Window) -> Result<bool> {
        let Key { item, own, theirs, .. } = key;
        let mut others = Vec::new();
        for record in theirs {
            let is_beaten = |own: &Own| {
                window.between(record.precedence(), own.precedence) == Some(Winner::Old)
            };
            match own {
                Some(own) if !key.is_whole && is_beaten(own) => return Ok(false),
                Some(own) if own.is_same(record)? => {}
                _ => others.push(record),
            }
        }
        // Without the merge function, ours is as likely the merge of them all as any.
        let is_among =
            others.len() < theirs.len() && others.iter().all(|it| it.version <= window.latest);
        match (self.solo.role(), own, others.last()) {
            _ if is_among => return Ok(false),
            (Role::Mirror, Some(own), None) => {
                self.findings.has_taken = true;
                self.solo.remove(own.rank)?;
            }
            (Role::Mirror, ..) => {
                for record in others {
                    match record.version > window.latest {
                        true => {
                            self.solo.hold_back(
                                Side::Here,
                                named(place, record.version),
                                HoldReason::Future,
                            );
                            self.leave_doubtful(item, true);
                        }
                        false => self.take(item, record, Winner::New)?,
                    }
                }
            }
            (_, _, None) => self.solo.note(item, DifferenceKind::OnlyHere, None)?,
            (_, None, Some(theirs)) => {
                self.solo.note(item, DifferenceKind::OnlyThere, Some(theirs.precedence()))?
            }
            (_, Some(own), Some(theirs)) => {
                let is_same = own.has_value_of(theirs)?
                    || (window.has_documents && self.show_alike(place.1, own, theirs)?);
                let kind =
                    if is_same { DifferenceKind::VersionOnly } else { DifferenceKind::Different };
                self.solo.note(item, kind, Some(theirs.precedence()))?;
            }
        }
        Ok(true)
    }

    /// Whether two documents have the same JSON.
    fn show_alike(&self, key: &[u8], own: &Own, theirs: &Record) -> Result<bool> {
        let json = |record: &Record| {
            let stored =
                record.value.as_ref().map(|value| value.load(&self.rules.visit)).transpose()?;
            Ok::<_, Error>(stored.and_then(|stored| json_of(key, &stored).ok()))
        };
        let ours = json(&own.load()?)?;
        Ok(ours.is_some() && ours == json(theirs)?)
    }

    /// The store should end with the `winner` of the `record` and its own.
    fn take(&mut self, item: &[u8], record: &Record, winner: Winner) -> Result<()> {
        let new = named(split_item(item)?, record.version);
        self.findings.has_taken = true;
        let mut label = match &record.value {
            Some(Value::Large(extent)) => {
                let taken =
                    take_large((self.store, &mut self.solo), &self.rules.visit, new, *extent);
                self.reading.admit(taken)?.unwrap_or_default()
            }
            value => {
                let value =
                    if let Some(Value::Bytes(value)) = value { Some(&value[..]) } else { None };
                self.solo.take(RecordRef { value, ..new })?;
                self.store.label_of(RecordRef { value, ..new })
            }
        };
        if let Winner::Merged(version, value) = winner {
            label = self.store.label_of(RecordRef { version, value: Some(&value), ..new });
        }
        self.findings.gained ^= summand(item, &label);
        Ok(())
    }

    fn send(&mut self, item: &[u8], add: impl FnOnce(&mut PackWriter) -> Result<()>) -> Result<()> {
        let (tree, _) = split_item(item)?;
        if !self.findings.trees.contains(tree) {
            self.findings.trees.insert(tree.to_vec());
        }
        self.findings.changes += 1;
        add(&mut self.writer)
    }

    fn leave_doubtful(&mut self, item: &[u8], is_held: bool) {
        self.findings.leftovers.add_doubtful(item, is_held);
        self.findings.held[Side::Here as usize] += u64::from(is_held);
        self.findings.changes += 1;
    }
}

/// A record as a report names it.
fn named<'a>((tree, key): (&'a [u8], &'a [u8]), version: Version) -> RecordRef<'a> {
    RecordRef { tree, key, version, value: Some(&[]) }
}
