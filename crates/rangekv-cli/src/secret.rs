//! Reads secret files. The library decides which of their bytes count.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use rangekv::Scheme;

use crate::error::{Error, Result};

const MAX_FILE_BYTES: u64 = 64 << 10;

/// The file's content as it is, provided that there is a secret in it.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let refuse = |problem| {
        Error::new(format!("the secret file {} is {problem}", path.display()))
            .hint("make one with `rangekv keygen FILE`")
    };
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|source| Error::io("read the secret file", path, source))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(refuse("larger than 64 KiB"));
    }
    match Scheme::xor().with_secret(&bytes) {
        Err(rangekv::Error::EmptySecret) => Err(refuse("empty")),
        _ => Ok(bytes),
    }
}

/// The secret of a link or an archive.
pub fn read_shared(path: &Path) -> Result<rangekv::Secret> {
    rangekv::Secret::new(read(path)?).map_err(|error| Error::from(error).at(path.display()))
}
