//! Opening a PEER. A path is never created.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use rangekv::{Archive, Peer, Remote, Store};

use crate::args::{ArchiveFlags, Globals, PeerKey};
use crate::error::{Error, Result, require_writable};

pub const HELP: &str = "\
A PEER is one of:
  PATH                          a store on this machine
  tcp://HOST:PORT               `rangekv serve --listen`; needs --secret-file
  ws://HOST:PORT/PATH           the same, through a proxy that passes WebSockets
  wss://HOST[:PORT]/PATH        the same, with TLS; HTTPS_PROXY and NO_PROXY are honoured
  ssh://[USER@]HOST[:PORT]/PATH a store on a machine that has rangekv; /~/PATH starts at home
  exec:COMMAND                  a shell command that reaches `rangekv serve --stdio`
  dir://PATH                    an archive in a folder; see `rangekv archive --help`
  s3://BUCKET/PREFIX            an archive in a bucket, with the usual AWS_* variables
  https://HOST/PATH             an archive on a static host, for reading; or http://";

/// Refuses a key that no peer would get, as its giver takes some peer to be encrypted with it.
pub fn check_key_is_used(key: &PeerKey, peers: &[OsString]) -> Result<()> {
    let is_path = |typed| matches!(Remote::parse(typed, || Err(Error::new(""))), Ok(None));
    if key.file().is_some() && !peers.iter().any(is_path) {
        return Err(Error::new("--peer-encryption-key-file is for a PEER that is a path")
            .hint("a server opens its store with its own --encryption-key-file"));
    }
    Ok(())
}

pub enum Opened {
    Store(Store),
    Remote(Remote),
    Archive(Archive),
}

impl Opened {
    /// Opens a path for writing only if `writes`.
    pub fn new(
        typed: &OsStr,
        (secret_file, ca_file): (Option<&Path>, Option<&Path>),
        key: &PeerKey,
        writes: bool,
        globals: &Globals,
    ) -> Result<Self> {
        if rangekv_cloud::is_archive(typed) {
            let [secret_file, ca_file] = [secret_file, ca_file].map(|file| file.map(Into::into));
            return ArchiveFlags { secret_file, ca_file }.open(typed).map(Self::Archive);
        }
        let secret = || match secret_file {
            Some(file) => crate::secret::read_shared(file),
            None => Err(Error::new(format!("a {}:// peer needs a secret", scheme(typed)))
                .hint("give the server's secret with --secret-file FILE")),
        };
        match Remote::parse(typed, secret)? {
            Some(remote) => {
                Ok(Self::Remote(ca_file.into_iter().try_fold(remote, Remote::ca_file)?))
            }
            None if writes => {
                let store = globals.open_second(typed.as_ref(), key, true)?;
                require_writable(&store)
                    .map_err(|error| error.hint_first("add --pull to only read it"))?;
                Ok(Self::Store(store))
            }
            None => globals.open_second(typed.as_ref(), key, false).map(Self::Store),
        }
    }

    pub fn as_peer(&self) -> Peer<'_> {
        match self {
            Self::Store(store) => store.into(),
            Self::Remote(remote) => remote.into(),
            Self::Archive(archive) => archive.into(),
        }
    }
}

fn scheme(typed: &OsStr) -> String {
    typed.to_string_lossy().split(':').take(1).collect()
}
