//! Secrets. None ever appears in an error, a log or `Debug` output.
//!
//! Label secrets, link secrets and encryption keys all pass through `normalise`, so a file gives the
//! same secret to every reader, even after an editor has saved it again. Keys are derived from the
//! result, so that rule is part of the file format and the protocol.

mod key;

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use rangekv_tree::Draft;
use zeroize::Zeroizing;

pub use self::key::EncryptionKey;
use crate::error::{Error, LinkError, Result};
use crate::record::Scheme;

/// A recorded handshake lets anyone test guesses offline, so a password-sized secret is no secret.
const MIN_BYTES: usize = 16;
const MAX_BYTES: usize = 64 << 10;

/// The shared secret that authenticates and encrypts a TCP link.
///
/// Whoever holds it can read everything that a [`Server`](crate::Server) serves, and write to it
/// unless it is read-only. [`Access`](crate::Access) gives each client its own, with lesser rights.
#[derive(Clone)]
pub struct Secret(Zeroizing<Vec<u8>>);

impl Secret {
    /// Makes a secret of 256 random bits.
    pub fn generate() -> Result<Self> {
        let mut random = [0; 32];
        getrandom::fill(&mut random).map_err(LinkError::crypto)?;
        let digits = blake3::Hash::from_bytes(random).to_hex();
        Ok(Self(digits.as_bytes().to_vec().into()))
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
        let content = read_file(path).map_err(|source| file_error("read", path, source))?;
        Self::parse(&content, format!("the secret in {}", path.display()))
    }

    /// Writes the secret to a new file that only its owner can read. No file is ever replaced.
    pub fn write_new(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let write = || {
            let draft = Draft::of(path)?;
            let mut file = draft.create_private()?;
            file.write_all(&[&self.0[..], b"\n"].concat())?;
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
    pub(crate) fn key(&self) -> [u8; 32] {
        blake3::derive_key("rangekv transport 1 pre-shared key", &self.0)
    }

    /// The key that seals an archive's files.
    pub(crate) fn archive_key(&self) -> Zeroizing<[u8; 32]> {
        blake3::derive_key("rangekv archive 1 key", &self.0).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Up to one byte more than a secret may have. It never grows its buffer, which would leave a copy.
fn read_file(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut content = Zeroizing::new(Vec::with_capacity(MAX_BYTES + 2));
    File::open(path)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut content)?;
    Ok(content)
}

fn file_error(action: &'static str, path: &Path, source: io::Error) -> LinkError {
    LinkError::SecretFile { path: path.to_owned(), action, source }
}

impl Scheme {
    /// Keys the record hash with a secret that all replicas share. Use at least 16 random bytes:
    /// a peer can test guesses of it.
    ///
    /// Pass a secret file's content as it is. A byte-order mark and ASCII white space at the end
    /// are not part of the secret, and ASCII saved as UTF-16 with a mark counts as that ASCII.
    ///
    /// A key derived from the secret is kept in the store's file, so opening the store needs no
    /// secret, and whoever can read the file can compute its hashes.
    pub fn with_secret(self, secret: impl AsRef<[u8]>) -> Result<Self> {
        let secret = normalise(secret.as_ref());
        if secret.is_empty() {
            return Err(Error::EmptySecret);
        }
        Ok(self.keyed_by(&secret))
    }
}

/// `content` without a byte-order mark or the white space at its end. ASCII that was saved as
/// UTF-16 with a mark is ASCII again.
fn normalise(content: &[u8]) -> Zeroizing<Vec<u8>> {
    let narrowed = match content {
        [0xff, 0xfe, units @ ..] => ascii_of_utf16(units, u16::from_le_bytes),
        [0xfe, 0xff, units @ ..] => ascii_of_utf16(units, u16::from_be_bytes),
        _ => None,
    };
    let mut text = narrowed.as_ref().map_or(content, |narrowed| narrowed);
    while let Some(rest) = text.strip_prefix("\u{feff}".as_bytes()) {
        text = rest;
    }
    text.trim_ascii_end().to_vec().into()
}

/// Random bytes may begin like UTF-16 by chance, but they do not go on as ASCII.
fn ascii_of_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Zeroizing<Vec<u8>>> {
    let (units, []) = bytes.as_chunks() else { return None };
    let mut text = Zeroizing::new(Vec::with_capacity(units.len()));
    for &pair in units {
        text.push(u8::try_from(unit(pair)).ok().filter(u8::is_ascii)?);
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_an_editor_adds_is_dropped() {
        for saved in [&b"ab \r\n"[..], b"\xef\xbb\xbfab", b"\xff\xfea\0b\0\n\0", b"\xfe\xff\0a\0b"]
        {
            assert_eq!(*normalise(saved), b"ab");
        }
        for exact in [&b" a\nb"[..], b"\xff\xfeab", b"\xff\xfea\0b", b"ab\0"] {
            assert_eq!(*normalise(exact), exact);
        }
    }
}
