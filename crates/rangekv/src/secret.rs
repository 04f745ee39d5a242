//! Which bytes of a secret count. Label secrets and link secrets both pass through here, so a file
//! gives the same secret to every reader, even after an editor has saved it again.
//!
//! Keys are derived from the result, so this rule is part of the file format and the protocol.

use crate::error::{Error, Result};
use crate::record::scheme::Scheme;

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
pub(crate) fn normalise(content: &[u8]) -> Vec<u8> {
    let narrowed = match content {
        [0xff, 0xfe, units @ ..] => ascii_of_utf16(units, u16::from_le_bytes),
        [0xfe, 0xff, units @ ..] => ascii_of_utf16(units, u16::from_be_bytes),
        _ => None,
    };
    let mut text = narrowed.as_deref().unwrap_or(content);
    while let Some(rest) = text.strip_prefix("\u{feff}".as_bytes()) {
        text = rest;
    }
    text.trim_ascii_end().to_vec()
}

/// Random bytes may begin like UTF-16 by chance, but they do not go on as ASCII.
fn ascii_of_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Vec<u8>> {
    let (units, []) = bytes.as_chunks() else { return None };
    units.iter().map(|&pair| u8::try_from(unit(pair)).ok().filter(u8::is_ascii)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_an_editor_adds_is_dropped() {
        for saved in [&b"ab \r\n"[..], b"\xef\xbb\xbfab", b"\xff\xfea\0b\0\n\0", b"\xfe\xff\0a\0b"]
        {
            assert_eq!(normalise(saved), b"ab");
        }
        for exact in [&b" a\nb"[..], b"\xff\xfeab", b"\xff\xfea\0b", b"ab\0"] {
            assert_eq!(normalise(exact), exact);
        }
    }
}
