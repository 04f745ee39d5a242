//! A *chunk* is some bytes as they are stored: compressed, and then checked or encrypted.
//!
//! Its check covers its *place*, which is a name and an offset, so no chunk can stand in for another.
//! Every file is made of chunks. Those that are read first have a preamble, which tells how to read on.

use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};

use super::changed;
use crate::error::{ArchiveError, LinkError, Result};
use crate::secret::Secret;

const MAGIC: &[u8; 4] = b"RKVA";
const FORMAT: u8 = 1;
/// The magic, the format, and the secret's check. Their own check follows.
const PREAMBLE_BYTES: usize = 13;
const NONCE_BYTES: usize = 24;
const CHECK_BYTES: usize = 16;

const STORED: u8 = 0;
const ZSTD: u8 = 1;
/// A file is written once and kept for long, so it gets a higher level than a link.
const LEVEL: i32 = 6;

/// The most that a file with a preamble holds, once it is opened.
const MAX_CONTENT_BYTES: usize = 15 << 20;

#[derive(Clone, Default)]
pub(in crate::archive) struct Seal {
    cipher: Option<XChaCha20Poly1305>,
    /// Equal for equal secrets, and zero for none.
    check: [u8; 8],
    pub is_uncompressed: bool,
}

impl Seal {
    /// The most that a chunk is larger than its content.
    pub const OVERHEAD_BYTES: usize = 1 + NONCE_BYTES + CHECK_BYTES;

    pub fn with_secret(secret: &Secret) -> Self {
        let key = secret.archive_key();
        let check = blake3::derive_key("rangekv archive 1 secret check", &*key);
        let cipher = Some(XChaCha20Poly1305::new((&*key).into()));
        Self { cipher, check: std::array::from_fn(|at| check[at]), is_uncompressed: false }
    }

    pub fn has_secret(&self) -> bool {
        self.cipher.is_some()
    }

    pub fn close(&self, place: (&str, u64), content: &[u8]) -> Result<Vec<u8>> {
        // With no more room than the content takes, zstd fails where it would save nothing.
        let mut packed = vec![ZSTD; 1 + content.len()];
        let compress = || zstd_safe::compress(&mut packed[1..], content, LEVEL).ok();
        match (!self.is_uncompressed).then(compress).flatten() {
            Some(bytes) => packed.truncate(1 + bytes),
            None => packed = [&[STORED], content].concat(),
        }
        let Some(cipher) = &self.cipher else {
            packed.extend(checksum(place, &packed));
            return Ok(packed);
        };
        let mut nonce = [0; NONCE_BYTES];
        getrandom::fill(&mut nonce).map_err(LinkError::crypto)?;
        let sealed =
            cipher.encrypt(&XNonce::from(nonce), Payload { msg: &packed, aad: &context(place) });
        Ok([&nonce[..], &sealed.map_err(LinkError::crypto)?].concat())
    }

    /// The content of a chunk, if that is intact and has up to `most` bytes.
    pub fn open(&self, place: (&str, u64), chunk: &[u8], most: usize) -> Option<Vec<u8>> {
        let decrypted;
        let packed = match &self.cipher {
            None => {
                chunk.split_last_chunk().filter(|(it, check)| checksum(place, it) == **check)?.0
            }
            Some(cipher) => {
                let (nonce, msg) = chunk.split_first_chunk::<NONCE_BYTES>()?;
                let payload = Payload { msg, aad: &context(place) };
                decrypted = cipher.decrypt(&XNonce::from(*nonce), payload).ok()?;
                &decrypted[..]
            }
        };
        match packed.split_first()? {
            (&STORED, content) => (content.len() <= most).then(|| content.to_vec()),
            (&ZSTD, frame) => {
                let bytes = zstd_safe::get_frame_content_size(frame).ok()??;
                let mut content = vec![0; usize::try_from(bytes).ok().filter(|it| *it <= most)?];
                (zstd_safe::decompress(&mut content[..], frame) == Ok(content.len()))
                    .then_some(content)
            }
            _ => None,
        }
    }

    /// A whole file: the preamble and one chunk.
    pub fn close_file(&self, name: &str, content: &[u8]) -> Result<Vec<u8>> {
        if content.len() > MAX_CONTENT_BYTES {
            let source = std::io::ErrorKind::FileTooLarge.into();
            return Err(ArchiveError::Io { action: "write", name: name.to_owned(), source }.into());
        }
        let preamble = [&MAGIC[..], &[FORMAT], &self.check].concat();
        Ok([&preamble[..], &checksum((name, 0), &preamble)[..4], &self.close((name, 0), content)?]
            .concat())
    }

    pub fn open_file(&self, name: &str, file: &[u8]) -> Result<Vec<u8>> {
        let parts = file.split_at_checked(PREAMBLE_BYTES).and_then(|(preamble, rest)| {
            Some((
                preamble.strip_prefix(MAGIC)?,
                rest.strip_prefix(&checksum((name, 0), preamble)[..4])?,
            ))
        });
        let Some((&[format, ref check @ ..], chunk)) = parts else { return Err(changed(name)(())) };
        let problem = match (self.has_secret(), *check == [0; 8]) {
            _ if format != FORMAT => return Err(ArchiveError::Format { format }.into()),
            _ if *check == self.check => {
                return self
                    .open((name, 0), chunk, MAX_CONTENT_BYTES)
                    .ok_or(())
                    .map_err(changed(name));
            }
            (false, _) => "has a secret, and none was given",
            (true, true) => {
                "has no secret, but one was given; if it was made with one, its files have been replaced"
            }
            (true, false) => "has another secret than the one that was given",
        };
        Err(ArchiveError::Secret { problem }.into())
    }
}

fn context((name, offset): (&str, u64)) -> Vec<u8> {
    [&offset.to_le_bytes(), &[name.len() as u8][..], name.as_bytes()].concat()
}

fn checksum(place: (&str, u64), bytes: &[u8]) -> [u8; CHECK_BYTES] {
    // No fuzzer could guess a hash, and it would never reach the decoders.
    if cfg!(fuzzing) {
        return [0; CHECK_BYTES];
    }
    let hash = blake3::Hasher::new().update(&context(place)).update(bytes).finalize();
    std::array::from_fn(|at| hash.as_bytes()[at])
}
