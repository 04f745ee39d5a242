//! Encryption at rest: the keys, and the cipher between a store and its file.
//!
//! Each file has a random *data key*, which its header holds *wrapped* by the user's key. All else is
//! encrypted under the data key by its place in the file, with the checksums inside. So damage is
//! found as in a plain file, and only the code for the first four pages knows that there is a cipher.

mod io;
mod xts;

use std::fmt;
use std::sync::Arc;

use aes_kw::{KeyInit, KwAes256};
use zeroize::Zeroizing;

pub(crate) use self::xts::{BLOCK_BYTES, Xts};

const DATA_KEY_BYTES: usize = 64;

/// A data key in the key wrap of RFC 3394, which tells whether the right key has unwrapped it.
pub(crate) type Wrapped = [u8; DATA_KEY_BYTES + 8];

/// What a database is encrypted with. Its memory is wiped when the last clone is dropped.
#[derive(Clone)]
pub struct Key(Kind);

#[derive(Clone)]
enum Kind {
    Users(Arc<KwAes256>),
    /// For a copy of an open file, whose user's key is no longer at hand and may have been changed.
    Data(DataKey),
}

/// A file's data key.
#[derive(Clone)]
pub(crate) struct DataKey {
    pub cipher: Arc<Xts>,
    bytes: Arc<Zeroizing<[u8; DATA_KEY_BYTES]>>,
    /// As the file had it when it was opened.
    pub wrapped: Wrapped,
}

impl Key {
    /// The key of these bytes, which must be random.
    pub fn new(bytes: &[u8; 32]) -> Self {
        leaving_no_trace(|| Self(Kind::Users(Arc::new(KwAes256::new(bytes.into())))))
    }

    /// A key with which files can be made, but not opened. They open with whatever wraps `key`.
    pub(crate) fn sharing(key: DataKey) -> Self {
        Self(Kind::Data(key))
    }

    pub(crate) fn for_new_file(&self) -> std::io::Result<DataKey> {
        if let Kind::Data(key) = &self.0 {
            return Ok(key.clone());
        }
        let key = DataKey::filled_by(getrandom::fill)?;
        Ok(DataKey { wrapped: self.wrap(&key)?, ..key })
    }

    pub(crate) fn wrap(&self, key: &DataKey) -> std::io::Result<Wrapped> {
        let mut wrapped = [0; size_of::<Wrapped>()];
        match &self.0 {
            Kind::Users(users)
                if leaving_no_trace(|| users.wrap_key(&key.bytes[..], &mut wrapped).is_ok()) =>
            {
                Ok(wrapped)
            }
            _ => Err(std::io::Error::other("that is no user's key")),
        }
    }

    /// `None` if another key has wrapped it.
    pub(crate) fn unwrap(&self, wrapped: Wrapped) -> Option<DataKey> {
        let Kind::Users(users) = &self.0 else { return None };
        let key = DataKey::filled_by(|bytes| users.unwrap_key(&wrapped, bytes).map(drop)).ok()?;
        Some(DataKey { wrapped, ..key })
    }
}

impl DataKey {
    pub fn wrapped_as(self, wrapped: Wrapped) -> Self {
        Self { wrapped, ..self }
    }

    /// The bytes are made in the place where they stay, so that no move leaves a copy behind.
    fn filled_by<E>(fill: impl FnOnce(&mut [u8]) -> Result<(), E>) -> Result<Self, E> {
        let mut bytes = Arc::new(Zeroizing::new([0; DATA_KEY_BYTES]));
        leaving_no_trace(|| {
            fill(&mut Arc::make_mut(&mut bytes)[..])?;
            Ok(Self { cipher: Arc::new(Xts::new(&bytes)), bytes, wrapped: [0; _] })
        })
    }
}

/// Runs `work`, and then wipes the stack that it has used, where AES leaves copies of its keys.
fn leaving_no_trace<T>(work: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn in_own_frame<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    let result = in_own_frame(work);
    zeroize::zeroize_stack::<{ 16 << 10 }>();
    result
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}
