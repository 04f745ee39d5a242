//! The key of an encrypted store, and how a file spells it.

use std::path::Path;
use std::{fmt, io};

use rangekv_tree::Key;
use zeroize::Zeroizing;

use super::{normalise, read_file};
use crate::error::{Error, Result};

const KEY_BYTES: usize = 32;

/// A longer file was named by mistake, and may change. A store whose key it was would then be lost.
const MAX_BYTES: usize = 1024;

/// The 256 bits that open an encrypted store; see [`Options::encryption_key`](crate::Options::encryption_key).
///
/// Its memory is wiped when the last clone is dropped. A store that is open does not keep it.
#[derive(Clone)]
pub struct EncryptionKey(pub(crate) Key);

impl EncryptionKey {
    /// Takes a key from 32 random bytes, or from what a key file holds.
    ///
    /// Exactly 32 bytes are the key as they are. Of anything else, a byte-order mark and trailing white
    /// space are no part. The 64 hexadecimal digits that `rangekv keygen` and
    /// [`Secret::write_new`](crate::Secret::write_new) write spell the 32 bytes. Another line of up to
    /// 1,024 bytes is hashed, and must be as random: nothing slows down the guessing of a password.
    pub fn new(content: impl AsRef<[u8]>) -> Result<Self> {
        Self::parse(content.as_ref(), "the encryption key".to_owned())
    }

    /// Reads a key file, whose content is as for [`new`](Self::new).
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let content = read_file(path).map_err(|source| unreadable(path, source))?;
        Self::parse(&content, format!("the encryption key in {}", path.display()))
    }

    fn parse(content: &[u8], what: String) -> Result<Self> {
        let text = normalise(content);
        let is_text = !text.is_empty()
            && text.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
        let problem = match text.len() {
            _ if content.len() > MAX_BYTES => "is longer than 1,024 bytes, and so is no key",
            0..=31 if is_text || content.len() != KEY_BYTES => "is shorter than 32 bytes",
            33..64 if text.iter().all(u8::is_ascii_hexdigit) => {
                "has fewer than 64 hexadecimal digits"
            }
            // An editor may change their endings.
            _ if is_text && text.contains(&b'\n') => "has several lines",
            _ => return Ok(Self(Key::new(&Zeroizing::new(key_bytes(content, &text))))),
        };
        Err(Error::BadKey { what, problem })
    }
}

/// The key that a file's `content` stands for, whose `text` is what an editor cannot change.
fn key_bytes(content: &[u8], text: &[u8]) -> [u8; KEY_BYTES] {
    (content.try_into().or(text.try_into()))
        .or_else(|_| blake3::Hash::from_hex(text).map(Into::into))
        .unwrap_or_else(|_| blake3::derive_key("rangekv 3 encryption key", text))
}

/// A key that was given in place of its file's name must not be shown.
fn unreadable(path: &Path, source: io::Error) -> Error {
    let name = path.as_os_str().as_encoded_bytes().trim_ascii();
    let is_digit = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_+".contains(byte);
    if name.len() < KEY_BYTES || !(name.ends_with(b"=") || name.iter().all(is_digit)) {
        return Error::io("read the key file", path)(source);
    }
    let cause =
        format!("{source}; its name looks like a key, and not like the path of a file with one");
    Error::io("read the key file", Path::new("(not shown)"))(io::Error::new(source.kind(), cause))
}

impl fmt::Debug for EncryptionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("EncryptionKey(..)")
    }
}
