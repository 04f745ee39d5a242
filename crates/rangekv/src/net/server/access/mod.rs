//! A server's clients, each with a secret and rights of its own. No two share a name or a secret,
//! so a secret says who a client is.

mod file;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{LinkError, Result};
use crate::secret::Secret;
use crate::store::replica::Enrolment;
use crate::sync::{AnswerOptions, Rights};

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
    /// The one that it was read from.
    file: Option<PathBuf>,
}

/// What [`Secret::key`] gives.
pub(super) type Key = [u8; 32];

/// With neither a name nor rights, it stands for all who hold a server's one secret.
pub(super) struct Account {
    pub name: Option<String>,
    pub rights: Option<Rights>,
    /// A client with several secrets has an account for each.
    pub secret_file: Option<String>,
}

impl Access {
    /// No clients.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a client. Fails if another has the same name or the same secret.
    pub fn add(&mut self, name: &str, secret: &Secret, rights: Rights) -> Result<()> {
        Ok(self.try_add(name, (secret, None), rights).map_err(refuse_added)?)
    }

    /// Gives a client one more secret, so that it can change to that with no outage. Fails if there is no
    /// such client, or if the secret is taken.
    pub fn add_secret(&mut self, name: &str, secret: &Secret) -> Result<()> {
        Ok(self.try_add_secret(name, (secret, None)).map_err(refuse_added)?)
    }

    /// Reads an access file and the secrets that it names. An error names the line.
    ///
    /// ```toml
    /// [client.gateway-7]
    /// secret-file = "gateway-7.key"   # relative to this file; a list gives it several
    /// read = [{ tree = "config" }]    # "*" is every tree, and no `tree` is the default one
    /// write = [{ tree = "readings", prefix = "gw7/" }]
    /// ```
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut access = Self { file: Some(path.into()), ..Self::new() };
        for entry in file::read(path)? {
            let missing = || file::refuse(path, Some(entry.line), "this client has no secret-file");
            let (files, line) = entry.secret_files.as_ref().ok_or_else(missing)?;
            for (place, name) in files.iter().enumerate() {
                let secret = Secret::read(path.parent().unwrap_or(path).join(name));
                (secret.map_err(|error| error.to_string()))
                    .and_then(|secret| match (place, (&secret, Some(name.clone()))) {
                        (0, first) => access.try_add(&entry.name, first, entry.rights.clone()),
                        (_, further) => access.try_add_secret(&entry.name, further),
                    })
                    .map_err(|problem| file::refuse(path, Some(*line), problem))?;
            }
        }
        Ok(access)
    }

    /// The rights that an access file gives to one client, for
    /// [`AnswerOptions::rights`](crate::AnswerOptions::rights) on a stream whose peer is already
    /// known. It reads no secret.
    pub fn read_rights(path: impl AsRef<Path>, client: &str) -> Result<Rights> {
        rights_in(&file::read(path.as_ref())?, path.as_ref(), client)
    }

    /// The clients' names, in order.
    pub fn clients(&self) -> impl ExactSizeIterator<Item = &str> {
        self.by_name.keys().map(String::as_str)
    }

    /// Every right, for whoever has `secret`.
    pub(super) fn shared(secret: &Secret) -> Self {
        let everyone = Arc::new(Account { name: None, rights: None, secret_file: None });
        Self { by_key: [(secret.key(), everyone)].into(), ..Self::new() }
    }

    /// Its names, for the store's list. `None` for one shared secret.
    pub(super) fn enrolment(&self) -> Option<Enrolment> {
        let is_named = self.by_key.values().all(|account| account.name.is_some());
        is_named
            .then(|| Enrolment::new(self.file.as_deref(), self.by_name.keys().cloned().collect()))
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.by_key.keys()
    }

    pub(super) fn account(&self, key: &Key) -> Option<&Arc<Account>> {
        self.by_key.get(key)
    }

    fn try_add(
        &mut self,
        name: &str,
        secret: FiledSecret<'_>,
        rights: Rights,
    ) -> Result<(), String> {
        file::check_name(name)?;
        if self.by_name.contains_key(name) {
            return Err(format!("there are two clients {name:?}"));
        }
        let account = self.open_account(name, secret, Some(rights))?;
        self.by_name.insert(name.to_owned(), account);
        Ok(())
    }

    fn try_add_secret(&mut self, name: &str, secret: FiledSecret<'_>) -> Result<(), String> {
        let first = self.by_name.get(name).ok_or_else(|| format!("there is no client {name:?}"))?;
        self.open_account(name, secret, first.rights.clone()).map(drop)
    }

    fn open_account(
        &mut self,
        name: &str,
        (secret, secret_file): FiledSecret<'_>,
        rights: Option<Rights>,
    ) -> Result<Arc<Account>, String> {
        let account = Arc::new(Account { name: Some(name.to_owned()), rights, secret_file });
        // A client's own two files are equal while the new one is copied over the old.
        let known = self.by_key.entry(secret.key()).or_insert(account);
        match known.name.as_deref().filter(|other| *other != name) {
            Some(other) => Err(format!(
                "clients {other:?} and {name:?} have the same secret; give each its own"
            )),
            None => Ok(Arc::clone(known)),
        }
    }
}

/// With what the access file calls it.
type FiledSecret<'a> = (&'a Secret, Option<String>);

fn refuse_added(problem: String) -> LinkError {
    LinkError::Access { path: None, line: None, problem }
}

fn rights_in(entries: &[file::Entry], path: &Path, client: &str) -> Result<Rights> {
    let unknown = || file::refuse(path, None, format!("there is no client {client:?}"));
    Ok(entries.iter().find(|entry| entry.name == client).ok_or_else(unknown)?.rights.clone())
}

impl AnswerOptions {
    /// Answers a peer that is known to be the `client` of an [access file](Access::read). This sets its
    /// [name](Self::client) and its [rights](Self::rights), and has the store
    /// [list](crate::Store::clients) the file's other clients too. It reads no secret.
    pub fn access_file(mut self, path: impl AsRef<Path>, client: &str) -> Result<Self> {
        let entries = file::read(path.as_ref())?;
        let rights = rights_in(&entries, path.as_ref(), client)?;
        let names = entries.into_iter().map(|entry| entry.name).collect();
        self.enrolment = Some(Arc::new(Enrolment::new(Some(path.as_ref()), names)));
        Ok(self.rights(rights).client(client))
    }
}

/// Leaves out the secrets.
impl fmt::Debug for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rights = self.by_name.iter().map(|(name, account)| (name, &account.rights));
        f.debug_map().entries(rights).finish()
    }
}
