//! What a server has to add to the list, and writing it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use rangekv_tree::{Catalog, Entry, Snapshot};
use xxhash_rust::xxh3::xxh3_64;

use super::row::Row;
use super::{ClientStatus, TREE, has_room, read};
use crate::error::Result;
use crate::record::{HoldReason, Version};
use crate::report::HeldBack;
use crate::store::handle::Store;
use crate::store::options::Durability;

/// A row names no more held-back records than this.
const MAX_HELD: usize = 5;
const MAX_NAME_BYTES: usize = 255;

/// All the clients that a server lets in.
pub(crate) struct Enrolment {
    source: u64,
    names: BTreeSet<String>,
    /// The list's note, once that has these clients.
    digest: [u8; 8],
}

impl Enrolment {
    pub fn new(access_file: Option<&Path>, names: BTreeSet<String>) -> Self {
        // The file itself may be a link that is pointed at each new version.
        let place = access_file.and_then(|file| {
            let file = std::path::absolute(file).ok()?;
            Some(file.parent()?.canonicalize().ok()?.join(file.file_name()?))
        });
        let source = place.map_or(0, |place| xxh3_64(place.as_os_str().as_encoded_bytes()));
        let digest = xxh3_64(format!("{source} {names:?}").as_bytes()).to_le_bytes();
        Self { source, names, digest }
    }
}

/// News of one client. What is `None` stays as it is.
#[derive(Clone, Default)]
pub(crate) struct Contact {
    pub at: Version,
    pub address: Option<String>,
    pub secret_file: Option<String>,
    pub release: Option<String>,
    pub is_following: Option<bool>,
    pub finding: Option<Finding>,
}

/// How the two stood at the end of a sync, or stand in the live phase.
#[derive(Clone, PartialEq)]
pub(crate) struct Finding {
    /// When they were last in step.
    pub at: Version,
    held_back: u64,
    held: Vec<HeldBack>,
    /// The rejected records that the client did not send again, and that are counted besides.
    withheld: u64,
}

impl Finding {
    pub fn new<'a>(
        at: Version,
        (held_back, withheld): (u64, u64),
        held: impl Iterator<Item = &'a HeldBack>,
    ) -> Self {
        let held = held.take(MAX_HELD).map(|it| HeldBack { is_verdict: false, ..it.clone() });
        Self { at, held_back, held: held.collect(), withheld }
    }

    /// Names the withheld records by those that were `earlier` known to be rejected.
    fn recall(&mut self, earlier: &[HeldBack]) {
        let is_new = |it: &&HeldBack| {
            !self.held.iter().any(|ours| (&ours.tree, &ours.key) == (&it.tree, &it.key))
        };
        let rejected = earlier.iter().filter(|it| it.reason == HoldReason::Rejected).filter(is_new);
        let room = self.withheld.min((MAX_HELD - self.held.len()) as u64);
        self.held.extend(Vec::from_iter(rejected.take(room as usize).cloned()));
    }
}

impl Contact {
    /// Adds what has happened `later`.
    pub fn add(&mut self, mut later: Self) {
        if let (Some(later), Some(ours)) = (&mut later.finding, &self.finding) {
            later.recall(&ours.held);
        }
        *self = Self {
            at: later.at,
            address: later.address,
            secret_file: later.secret_file,
            release: later.release.or(self.release.take()),
            is_following: later.is_following.or(self.is_following),
            finding: later.finding.or(self.finding.take()),
        };
    }

    fn update(&self, status: &mut ClientStatus) {
        let Self { at, address, secret_file, release, is_following, finding } = self.clone();
        (status.last_contact, status.address, status.secret_file) =
            (Some(at), address, secret_file);
        status.release = release.or(status.release.take());
        status.is_following = is_following.unwrap_or(status.is_following);
        if let Some(mut finding) = finding {
            finding.recall(&status.held);
            status.held_back = finding.held_back.saturating_add(finding.withheld);
            (status.last_sync, status.held) = (Some(finding.at), finding.held);
        }
    }
}

impl Store {
    /// Whether a server can add to the list.
    pub(crate) fn can_list_clients(&self) -> bool {
        !self.is_read_only() && self.database().snapshot().is_ok_and(|it| has_room(&it))
    }

    /// Writes the news in a deferred commit, and says whether that is dealt with: it is not if the writer's
    /// turn is taken. A row is left as it is if only its times would move, and by less than `slack`.
    pub(crate) fn note_clients(
        &self,
        enrolment: Option<&Enrolment>,
        contacts: &BTreeMap<String, Contact>,
        slack: Duration,
    ) -> Result<bool> {
        let plan = |snapshot: &Snapshot| changed_rows(snapshot, enrolment, contacts, slack);
        if !self.can_list_clients() || plan(&self.database().snapshot()?)?.is_empty() {
            return Ok(true);
        }
        let Some(mut writer) = self.writer_if_free()? else { return Ok(false) };
        let (rows, txn) = (plan(writer.txn.base())?, &mut writer.txn);
        let tree = txn.open_in(Catalog::Internal, TREE)?;
        for row in rows {
            let (key, value) = (row.status.name.as_bytes(), row.encode());
            txn.put(tree, Entry { key, stamp: 0, value: Some(&value) })?;
        }
        if let Some(new) = enrolment.filter(|it| txn.committed(tree).note() != it.digest) {
            txn.set_tree_note(tree, &new.digest)?;
        }
        writer.commit_with(Durability::Deferred).map(|()| true)
    }
}

fn changed_rows(
    snapshot: &Snapshot,
    enrolment: Option<&Enrolment>,
    contacts: &BTreeMap<String, Contact>,
    slack: Duration,
) -> Result<Vec<Row>> {
    let (tree, mut changed) = (snapshot.tree_in(Catalog::Internal, TREE)?, BTreeMap::new());
    if let Some(Enrolment { source, names, .. }) = enrolment.filter(|it| tree.note() != it.digest) {
        let mut missing = names.clone();
        for old in read(snapshot)? {
            let is_listed = missing.remove(&old.status.name);
            let new = Row { source: *source, is_removed: !is_listed, ..old.clone() };
            if (is_listed || old.source == *source) && new != old {
                changed.insert(old.status.name, new);
            }
        }
        let new = |name: String| (name.clone(), Row { source: *source, ..Row::new(&name) });
        changed.extend(missing.into_iter().map(new));
    }
    for (name, contact) in contacts.iter().filter(|(name, _)| name.len() <= MAX_NAME_BYTES) {
        let stored = tree.get(name.as_bytes())?.and_then(|stored| stored.value);
        let old = stored.map(|value| Row::decode(name.as_bytes(), &value));
        let mut new = changed.remove(name).or(old.clone()).unwrap_or_else(|| Row::new(name));
        contact.update(&mut new.status);
        new.is_removed &= enrolment.is_some();
        if old.is_none_or(|old| differ(&old, &new, slack)) {
            changed.insert(name.clone(), new);
        }
    }
    Ok(changed.into_values().collect())
}

fn differ(old: &Row, new: &Row, slack: Duration) -> bool {
    let is_near = |old: Option<Version>, new: Option<Version>| match old.zip(new) {
        Some((old, new)) => {
            u128::from(old.as_micros().abs_diff(new.as_micros())) <= slack.as_micros()
        }
        None => old == new,
    };
    let (ClientStatus { last_contact, last_sync, .. }, mut same_times) =
        (old.status.clone(), new.clone());
    (same_times.status.last_contact, same_times.status.last_sync) = (last_contact, last_sync);
    same_times != *old
        || !is_near(last_contact, new.status.last_contact)
        || !is_near(last_sync, new.status.last_sync)
}
