//! The secret that TCP peers share. It never appears in an error, a log or `Debug` output.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use rangekv_tree::Draft;

use crate::error::Result;
use crate::error::link::LinkError;
use crate::secret::normalise;

/// A recorded handshake lets anyone test guesses offline, so a password-sized secret is no secret.
const MIN_BYTES: usize = 16;
const MAX_BYTES: usize = 64 << 10;

/// The shared secret that authenticates and encrypts a TCP link.
///
/// Whoever holds it can read everything that a [`Server`](crate::Server) serves, and write to it
/// unless it is read-only. [`Access`](crate::Access) gives each client its own, with lesser rights.
#[derive(Clone)]
pub struct Secret(Vec<u8>);

impl Secret {
    /// Makes a secret of 256 random bits.
    pub fn generate() -> Result<Self> {
        let mut random = [0; 32];
        getrandom::fill(&mut random).map_err(LinkError::crypto)?;
        let digits = blake3::Hash::from_bytes(random).to_hex();
        Ok(Self(digits.as_bytes().to_vec()))
    }

    /// Takes a secret from what a secret file holds, for one that is kept somewhere else.
    ///
    /// As in [`Scheme::with_secret`](crate::Scheme::with_secret), a byte-order mark and trailing
    /// white space are not part of it. At least 16 bytes must remain, and they should be random.
    pub fn new(content: impl AsRef<[u8]>) -> Result<Self> {
        Self::parse(content.as_ref(), "the secret".to_owned())
    }

    /// Reads a secret file. A newline or CRLF that an editor added makes no difference.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut content = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut content))
            .map_err(|source| file_error("read", path, source))?;
        Self::parse(&content, format!("the secret in {}", path.display()))
    }

    /// Writes the secret to a new file that only its owner can read. No file is ever replaced.
    pub fn write_new(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let write = || {
            let draft = Draft::of(path)?;
            let mut file = draft.create_private()?;
            file.write_all(&[&self.0, b"\n".as_slice()].concat())?;
            file.sync_all()?;
            drop(file);
            draft.publish_new()
        };
        Ok(write().map_err(|source| file_error("create", path, source))?)
    }

    fn parse(content: &[u8], what: String) -> Result<Self> {
        let secret = normalise(content);
        let problem = if content.len() > MAX_BYTES {
            "is longer than 64 KiB"
        } else if secret.len() < MIN_BYTES {
            "is shorter than 16 bytes"
        } else {
            return Ok(Self(secret));
        };
        Err(LinkError::BadSecret { what, problem }.into())
    }

    /// The handshake's pre-shared key. Its context keeps it apart from a label key that was
    /// derived from the same file.
    pub(super) fn key(&self) -> [u8; 32] {
        blake3::derive_key("rangekv transport 1 pre-shared key", &self.0)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

fn file_error(action: &'static str, path: &Path, source: io::Error) -> LinkError {
    LinkError::SecretFile { path: path.to_owned(), action, source }
}
