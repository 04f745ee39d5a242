//! The file of `--save-replaced`. It only grows, by whole lines, and each addition is on disk before
//! the commit that replaces its records.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use rangekv::Replaced;
use serde::de::IgnoredAny;

use crate::error::{Error, Result};
use crate::json;
use crate::output::BUFFER_BYTES;
use crate::platform;

/// What each line starts with, whether the tree's name is text or base64.
const LINE_START: &[u8] = b"{\"tree";

pub struct SavedFile {
    path: PathBuf,
    file: File,
}

impl SavedFile {
    /// Makes the file, or opens one that earlier syncs have written.
    pub fn open(path: &Path) -> Result<Self> {
        let refuse = |why| {
            let cause = format!("{} {why}, and was left untouched", path.display());
            Err(Error::new(cause).hint("give --save-replaced another path"))
        };
        if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return refuse("is not a file");
        }
        let open = || {
            let file =
                File::options().read(true).write(true).create(true).truncate(false).open(path)?;
            let mut start = Vec::new();
            platform::lock(&file)?;
            (&file).take(LINE_START.len() as u64).read_to_end(&mut start)?;
            platform::unlock(&file)?;
            sync_directory(path)?;
            Ok((file, start))
        };
        let (file, start) = open().map_err(|error| Error::io("open", path, error))?;
        if !LINE_START.starts_with(&start) {
            return refuse("holds something else than saved records");
        }
        Ok(Self { path: path.into(), file })
    }

    /// Other syncs may add to the same file meanwhile.
    pub fn append(&self, records: &[Replaced]) -> io::Result<()> {
        let appended = platform::lock(&self.file).and_then(|()| self.append_locked(records));
        appended.and(platform::unlock(&self.file)).map_err(|error| {
            io::Error::new(error.kind(), format!("{}: {error}", self.path.display()))
        })
    }

    fn append_locked(&self, records: &[Replaced]) -> io::Result<()> {
        self.end_last_line()?;
        let (mut out, mut line) =
            (BufWriter::with_capacity(BUFFER_BYTES, &self.file), String::new());
        for Replaced { tree, key, version, value, .. } in records {
            json::record_line(&mut line, Some(tree), key, Some(value), Some(*version));
            out.write_all(line.as_bytes())?;
        }
        out.flush()?;
        self.file.sync_data()
    }

    /// Cuts off a line that a crash or a full disk left half written, whose record was therefore
    /// never replaced. Leaves the position at the file's end.
    fn end_last_line(&self) -> io::Result<()> {
        let mut file = &self.file;
        let (end, mut part) = (file.seek(SeekFrom::End(0))?, Vec::new());
        let mut start = end;
        while start > 0 {
            let from = file.seek(SeekFrom::Start(start.saturating_sub(BUFFER_BYTES as u64)))?;
            part.resize((start - from) as usize, 0);
            file.read_exact(&mut part)?;
            let feed = part.iter().rposition(|&byte| byte == b'\n');
            start = feed.map_or(from, |feed| from + feed as u64 + 1);
            if feed.is_some() {
                break;
            }
        }
        file.seek(SeekFrom::Start(start))?;
        match serde_json::from_reader::<_, IgnoredAny>(BufReader::new(file)) {
            Ok(_) => file.seek(SeekFrom::End(0)).and_then(|_| file.write_all(b"\n")),
            Err(error) if error.is_io() => Err(error.into()),
            Err(_) => file.set_len(start).and_then(|()| file.seek(SeekFrom::End(0)).map(drop)),
        }
    }
}

/// Makes a new file's name as durable as its lines.
fn sync_directory(path: &Path) -> io::Result<()> {
    path.canonicalize()?.parent().map_or(Ok(()), rangekv::sync_directory)
}
