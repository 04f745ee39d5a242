//! A server's clients, each with a secret and rights of its own. No two share a name or a secret,
//! so a secret says who a client is.

mod file;

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::error::{LinkError, Result};
use crate::secret::Secret;
use crate::sync::Rights;

/// Who may sync with a [`Server`](crate::Server), and what each may read and write. A client needs
/// only its secret, by which the server knows it.
///
/// ```
/// # fn main() -> rangekv::Result<()> {
/// use rangekv::{Access, Direction, Remote, Rights, Secret, ServerOptions, Store, SyncOptions};
///
/// let (hub, secret) = (Store::temporary()?, Secret::generate()?);
/// let mut access = Access::new(); // or Access::read("access.toml")?
/// access.add("gateway-7", &secret, Rights::new().write("readings", "gw7/"))?;
/// let server = ServerOptions::new().start_with_access(&hub, "127.0.0.1:0", &access)?;
///
/// let (gateway, remote) = (Store::temporary()?, Remote::tcp(server.local_addr(), &secret));
/// gateway.open_tree("readings")?.insert("gw7/0001", "21.5")?;
/// let push = SyncOptions::new().direction(Direction::Push).trees(["readings"]).prefix("gw7/");
/// assert_eq!(gateway.reconcile_with(&remote, &push)?.sent, 1);
/// assert!(gateway.reconcile(&remote).is_err());
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct Access {
    by_key: BTreeMap<Key, Arc<Account>>,
    by_name: BTreeMap<String, Arc<Account>>,
}

/// What [`Secret::key`] gives.
pub(super) type Key = [u8; 32];

/// With neither a name nor rights, it stands for all who hold a server's one secret.
pub(super) struct Account {
    pub name: Option<String>,
    pub rights: Option<Rights>,
}

impl Access {
    /// No clients.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a client. Fails if another has the same name or the same secret.
    pub fn add(&mut self, name: &str, secret: &Secret, rights: Rights) -> Result<()> {
        let added = self.try_add(name, secret, rights);
        Ok(added.map_err(|problem| LinkError::Access { path: None, line: None, problem })?)
    }

    /// Reads an access file and the secrets that it names. An error names the line.
    ///
    /// ```toml
    /// [client.gateway-7]
    /// secret-file = "gateway-7.key"   # relative to this file
    /// read = [{ tree = "config" }]    # "*" is every tree, and no `tree` is the default one
    /// write = [{ tree = "readings", prefix = "gw7/" }]
    /// ```
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let (path, mut access) = (path.as_ref(), Self::new());
        for entry in file::read(path)? {
            let missing = || file::refuse(path, Some(entry.line), "this client has no secret-file");
            let (secret_file, line) = entry.secret_file.ok_or_else(missing)?;
            let secret = Secret::read(path.parent().unwrap_or(path).join(secret_file));
            (secret.map_err(|error| error.to_string()))
                .and_then(|secret| access.try_add(&entry.name, &secret, entry.rights))
                .map_err(|problem| file::refuse(path, Some(line), problem))?;
        }
        Ok(access)
    }

    /// The rights that an access file gives to one client, for
    /// [`AnswerOptions::rights`](crate::AnswerOptions::rights) on a stream whose peer is already
    /// known. It reads no secret.
    pub fn read_rights(path: impl AsRef<Path>, client: &str) -> Result<Rights> {
        let entry = file::read(path.as_ref())?.into_iter().find(|entry| entry.name == client);
        let unknown =
            || file::refuse(path.as_ref(), None, format!("there is no client {client:?}"));
        Ok(entry.ok_or_else(unknown)?.rights)
    }

    /// The clients' names, in order.
    pub fn clients(&self) -> impl ExactSizeIterator<Item = &str> {
        self.by_name.keys().map(String::as_str)
    }

    /// Every right, for whoever has `secret`.
    pub(super) fn shared(secret: &Secret) -> Self {
        let everyone = Arc::new(Account { name: None, rights: None });
        Self { by_key: [(secret.key(), everyone)].into(), by_name: BTreeMap::new() }
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.by_key.keys()
    }

    pub(super) fn account(&self, key: &Key) -> Option<&Arc<Account>> {
        self.by_key.get(key)
    }

    fn try_add(&mut self, name: &str, secret: &Secret, rights: Rights) -> Result<(), String> {
        file::check_name(name)?;
        if self.by_name.contains_key(name) {
            return Err(format!("there are two clients {name:?}"));
        }
        if let Some(other) = self.account(&secret.key()).and_then(|other| other.name.as_ref()) {
            return Err(format!(
                "clients {other:?} and {name:?} have the same secret; give each its own"
            ));
        }
        let account = Arc::new(Account { name: Some(name.to_owned()), rights: Some(rights) });
        self.by_key.insert(secret.key(), Arc::clone(&account));
        self.by_name.insert(name.to_owned(), account);
        Ok(())
    }
}

/// Leaves out the secrets.
impl fmt::Debug for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rights = self.by_name.iter().map(|(name, account)| (name, &account.rights));
        f.debug_map().entries(rights).finish()
    }
}
