//! What a server has to add to the list, and writing it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use rangekv_tree::{Catalog, Entry, Snapshot};
use xxhash_rust::xxh3::xxh3_64;

use super::row::{Held, Row, SIDES};
use super::{TREE, has_room, read, time_between};
use crate::error::Result;
use crate::record::{HoldReason, Version};
use crate::report::{HeldBack, Side};
use crate::store::handle::Store;
use crate::store::options::Durability;
use crate::store::scope::Flow;

/// A row names no more of the records that a side holds back.
const MAX_HELD: usize = 5;
const MAX_NAME_BYTES: usize = 255;

/// All the clients that a server lets in.
pub(crate) struct Enrolment {
    source: u64,
    names: BTreeSet<String>,
    /// A hash of both, and when they were read. The list has it as its note once it has these clients.
    note: [[u8; 8]; 2],
    was_entered: AtomicBool,
}

impl Enrolment {
    pub fn new(access_file: Option<&Path>, names: BTreeSet<String>) -> Self {
        // The file itself may be a link that is pointed at each new version.
        let place = access_file.and_then(|file| {
            let file = std::path::absolute(file).ok()?;
            Some(file.parent()?.canonicalize().ok()?.join(file.file_name()?))
        });
        let source = place.map_or(0, |place| xxh3_64(place.as_os_str().as_encoded_bytes()));
        let digest = xxh3_64(format!("{source} {names:?}").as_bytes());
        let note = [digest, Version::from(SystemTime::now()).as_micros()].map(u64::to_be_bytes);
        Self { source, names, note, was_entered: false.into() }
    }

    /// It is entered once, and again in a list that knows of nothing as recent, such as a backup's.
    fn is_news_to(&self, note: &[u8]) -> bool {
        let (digest, read_at) = note.split_at_checked(8).unwrap_or_default();
        *digest != self.note[0] && (!self.was_entered.load(Relaxed) || *read_at < self.note[1][..])
    }
}

/// News of one client. A release or a finding that it lacks stays as it is.
#[derive(Clone, Default)]
pub(crate) struct Contact {
    pub at: Version,
    pub address: Option<String>,
    pub secret_file: Option<String>,
    pub release: Option<String>,
    pub is_following: bool,
    pub finding: Finding,
}

/// How the hub and its client stood at the end of a sync, or stand in the live phase. It says nothing of
/// a side that was sent no records.
#[derive(Clone, Default)]
pub(crate) struct Finding([Option<Receipt>; 2]);

#[derive(Clone)]
struct Receipt {
    /// When the side last had all that the other would send.
    at: Version,
    held: Held,
    /// How many of those the client did not send again, as they had been rejected before.
    withheld: u64,
}

impl Finding {
    /// `flow` is the client's. `held` lists the first of all that are `held_back`.
    pub fn new<'a>(
        (at, flow): (Version, Flow),
        (held_back, withheld): (u64, u64),
        held: impl Iterator<Item = &'a HeldBack> + Clone,
    ) -> Self {
        let by = |side| held.clone().filter(move |it| it.side == side);
        let there = if flow.writes { by(Side::There).count() as u64 } else { held_back };
        let counts =
            [(held_back.saturating_sub(there), withheld, flow.writes), (there, 0, flow.reads)];
        Self(SIDES.map(|side| {
            let (count, withheld, was_sent) = counts[side as usize];
            let first =
                by(side).take(MAX_HELD).map(|it| HeldBack { is_verdict: false, ..it.clone() });
            let held = Held { count: count.saturating_add(withheld), first: first.collect() };
            was_sent.then_some(Receipt { at, held, withheld })
        }))
    }
}

impl Receipt {
    /// Names the withheld records by those that were `earlier` known to be rejected.
    fn recall(&mut self, earlier: &Held) {
        let first = &mut self.held.first;
        let is_new = |it: &&HeldBack| {
            !first.iter().any(|ours| (&ours.tree, &ours.key) == (&it.tree, &it.key))
        };
        let rejected = earlier.first.iter().filter(|it| it.reason == HoldReason::Rejected);
        let room = self.withheld.min((MAX_HELD - first.len()) as u64);
        let recalled = Vec::from_iter(rejected.filter(is_new).take(room as usize).cloned());
        self.withheld -= recalled.len() as u64;
        first.extend(recalled);
    }
}

impl Contact {
    /// Adds what has happened `later`.
    pub fn add(&mut self, mut later: Self) {
        for (later, ours) in later.finding.0.iter_mut().zip(&mut self.finding.0) {
            match (later, ours.take()) {
                (Some(later), Some(ours)) => later.recall(&ours.held),
                (later, ours) => *later = later.take().or(ours),
            }
        }
        *self = Self {
            at: later.at.max(self.at),
            release: later.release.or(self.release.take()),
            ..later
        };
    }

    fn update(&self, row: &mut Row, now: Version) {
        let Self { at, address, secret_file, release, is_following, finding } = self.clone();
        (row.address, row.secret_file) = (address, secret_file);
        (row.release, row.following_at) =
            (release.or(row.release.take()), is_following.then_some(now));
        let [pushed, pulled] = finding.0.each_ref().map(|it| it.as_ref().map(|it| it.at));
        for (time, new) in row.times.iter_mut().zip([Some(at), pushed.max(pulled), pulled]) {
            *time = new.or(*time);
        }
        for (held, receipt) in row.held.iter_mut().zip(finding.0) {
            let Some(mut receipt) = receipt else { continue };
            receipt.recall(held);
            *held = receipt.held;
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Noted {
    /// In a deferred commit.
    Written,
    /// It was no news, or the store keeps no list.
    Needless,
    /// The writer's turn was taken.
    NotYet,
}

impl Store {
    /// A row is left as it is if only its times would move, and by no more than `slack`.
    pub(crate) fn note_clients(
        &self,
        enrolment: Option<&Enrolment>,
        contacts: &BTreeMap<String, Contact>,
        slack: Duration,
    ) -> Result<Noted> {
        let plan =
            |snapshot: &Snapshot| changed_rows(snapshot, enrolment, contacts, (self.now(), slack));
        let snapshot = self.database().snapshot()?;
        if self.is_read_only() || !has_room(&snapshot) {
            return Ok(Noted::Needless);
        }
        let is_needless = plan(&snapshot)?.0.is_empty();
        drop(snapshot);
        if !is_needless {
            let Some(mut writer) = self.writer_if_free()? else { return Ok(Noted::NotYet) };
            let ((rows, is_entered), txn) = (plan(writer.txn.base())?, &mut writer.txn);
            let tree = txn.open_in(Catalog::Internal, TREE)?;
            for row in rows {
                txn.put(
                    tree,
                    Entry { key: row.name.as_bytes(), stamp: 0, value: Some(&row.encode()) },
                )?;
            }
            if let Some(entered) = enrolment.filter(|_| is_entered) {
                txn.set_tree_note(tree, entered.note.as_flattened())?;
            }
            writer.commit_with(Durability::Deferred)?;
        }
        enrolment.inspect(|it| it.was_entered.store(true, Relaxed));
        Ok(if is_needless { Noted::Needless } else { Noted::Written })
    }
}

/// With whether `enrolment` is entered by them.
fn changed_rows(
    snapshot: &Snapshot,
    enrolment: Option<&Enrolment>,
    contacts: &BTreeMap<String, Contact>,
    (now, slack): (Version, Duration),
) -> Result<(Vec<Row>, bool)> {
    let (tree, mut changed) = (snapshot.tree_in(Catalog::Internal, TREE)?, BTreeMap::new());
    let news = enrolment.filter(|it| it.is_news_to(tree.note()));
    if let Some(Enrolment { source, names, .. }) = news {
        let mut missing = names.clone();
        for old in read(snapshot)? {
            let is_listed = missing.remove(&old.name);
            let new = Row { source: *source, is_removed: !is_listed, ..old.clone() };
            if (is_listed || old.source == *source) && new != old {
                changed.insert(old.name, new);
            }
        }
        let new = |name: String| (name.clone(), Row { source: *source, ..Row::new(&name) });
        changed.extend(missing.into_iter().map(new));
    }
    for (name, contact) in contacts.iter().filter(|(name, _)| name.len() <= MAX_NAME_BYTES) {
        let stored = tree.get(name.as_bytes())?.and_then(|stored| stored.value);
        let old = stored.map(|value| Row::decode(name.as_bytes(), &value));
        let mut new = changed.remove(name).or(old.clone()).unwrap_or_else(|| Row::new(name));
        contact.update(&mut new, now);
        // With no access file to say otherwise, one that comes is a client.
        new.is_removed &= enrolment.is_some();
        if old.is_none_or(|old| differ(&old, &new, slack)) {
            changed.insert(name.clone(), new);
        }
    }
    Ok((changed.into_values().collect(), news.is_some()))
}

fn differ(old: &Row, new: &Row, slack: Duration) -> bool {
    let is_near = |(old, new): (&Option<Version>, &Option<Version>)| match old.zip(*new) {
        Some((old, new)) => time_between(old, new) <= slack,
        None => old == new,
    };
    *old != Row { times: old.times, ..new.clone() }
        || !old.times.iter().zip(&new.times).all(is_near)
}
