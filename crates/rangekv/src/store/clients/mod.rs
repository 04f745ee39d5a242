//! A hub's list of its named clients, in an internal tree.
//!
//! It is a hint for the operator. No sync reads it, so one that is stale, copied or lost costs no record.
//! A `row` has what is known of one client, and a server brings `news` of them.

mod news;
mod row;

use std::time::Duration;

use rangekv_tree::{Catalog, Snapshot};

pub(crate) use self::news::{Contact, Enrolment, Finding, Noted};
use self::row::Row;
use super::Shared;
use super::handle::Store;
use super::tree::Tree;
use crate::error::{Error, Result};
use crate::record::Version;
use crate::report::HeldBack;

const TREE: &[u8] = b"clients";

/// How often a server writes that a follower is still there.
pub(crate) const HEARTBEAT: Duration = Duration::from_secs(60);
/// A follower of which nothing has been written for so long was cut off by its server's crash.
const LONGEST_GAP: Duration = HEARTBEAT.saturating_mul(3);

/// What a hub knows of one named client. All times are by the hub's clock.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientStatus {
    /// Its name in the [`Access`](crate::Access).
    pub name: String,
    /// When it last proved its secret, or was heard as a follower. `None` if it has never come.
    pub last_contact: Option<Version>,
    /// When its last sync that ran to its end began, whatever that sync's scope and direction. A diff is
    /// none. For a follower it is when the two were last known to be in step.
    pub last_sync: Option<Version>,
    /// The same for the syncs that were not only pushes, and so could bring it deletes.
    pub last_pull: Option<Version>,
    /// Whether it is connected as a follower. After a server's crash that stays for up to three minutes.
    pub is_following: bool,
    /// Its release of rangekv, such as `0.3.0`. Older ones tell only `0.1` or `0.2`.
    pub release: Option<String>,
    /// Where it last came from, if that was over TCP.
    pub address: Option<String>,
    /// The file of the secret that it last used, as the access file names that.
    pub secret_file: Option<String>,
    /// The records that either side holds back, as of the last sync that sent to that side.
    pub held_back: u64,
    /// The first few of them, as the hub sees them.
    pub held: Vec<HeldBack>,
}

impl ClientStatus {
    /// Whether it has synced at `time` or later, or is a follower that is in step. For a client that has
    /// ever pulled, a push does not count.
    pub fn has_synced_since(&self, time: Version) -> bool {
        let at = self.in_step_at();
        at >= Some(time) || (self.is_following && at.is_some() && at == self.last_contact)
    }

    pub(crate) fn in_step_at(&self) -> Option<Version> {
        self.last_pull.or(self.last_sync)
    }
}

impl Store {
    /// The named clients of this store's [server](crate::ServerOptions::start_with_access), by name, with
    /// those that have never come. Any process can read the list. A server writes it in the background,
    /// so it may be a few seconds behind.
    ///
    /// A read-only server adds nothing to it, and a store of format 1 has none.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// use rangekv::{Access, Rights, Secret, ServerOptions, Store};
    ///
    /// let (hub, mut access) = (Store::temporary()?, Access::new());
    /// access.add("ada", &Secret::generate()?, Rights::new().read("", "ada/"))?;
    /// ServerOptions::new().start_with_access(&hub, "127.0.0.1:0", &access)?.shutdown();
    /// let clients = hub.clients()?;
    /// assert_eq!((&*clients[0].name, clients[0].last_sync), ("ada", None));
    /// # Ok(()) }
    /// ```
    pub fn clients(&self) -> Result<Vec<ClientStatus>> {
        self.shared.clients()
    }

    /// Takes a client off the [list](Self::clients), and says whether it was there. It is for one that no
    /// server takes off, as in a copy of a hub. A running server soon enters one of its own anew.
    pub fn forget_client(&self, name: &str) -> Result<bool> {
        if !self.clients()?.iter().any(|client| client.name == name) {
            return Ok(false);
        }
        let mut writer = self.writer()?;
        let tree = writer.txn.open_in(Catalog::Internal, TREE)?;
        writer.txn.delete(tree, name.as_bytes())?;
        writer.txn.set_tree_note(tree, &[])?;
        writer.commit().map(|()| true)
    }
}

impl Tree {
    /// Warns of the clients that a purge up to `before` leaves behind. A list that cannot be read has none.
    pub(super) fn warn_of_stale_clients(&self, before: Version) {
        let stale =
            self.shared.clients().into_iter().flatten().filter(|it| !it.has_synced_since(before));
        let names = Vec::from_iter(stale.map(|client| client.name));
        if !names.is_empty() {
            self.shared.database.warn_of_stale_clients(names);
        }
    }
}

impl Shared {
    fn clients(&self) -> Result<Vec<ClientStatus>> {
        let (snapshot, now) = (self.database.snapshot()?, self.options.wall_clock.now());
        if !has_room(&snapshot) {
            let (path, feature) =
                (self.database.path().into(), "giving a store of format 1 a list of clients");
            return Err(Error::NeedsUpgrade { path, feature });
        }
        let current = read(&snapshot)?.into_iter().filter(|row| !row.is_removed);
        Ok(current.map(|row| row.into_status(now)).collect())
    }
}

fn time_between(one: Version, other: Version) -> Duration {
    Duration::from_micros(one.as_micros().abs_diff(other.as_micros()))
}

/// Format 1 has no internal trees, and no list may raise a store's format.
fn has_room(snapshot: &Snapshot) -> bool {
    snapshot.format() >= 2
}

fn read(snapshot: &Snapshot) -> Result<Vec<Row>> {
    let (mut cursor, mut rows) = (snapshot.tree_in(Catalog::Internal, TREE)?.cursor(), Vec::new());
    while let Some(entry) = cursor.next()? {
        rows.push(Row::decode(&entry.key(), &entry.value()?.unwrap_or_default()));
    }
    Ok(rows)
}
