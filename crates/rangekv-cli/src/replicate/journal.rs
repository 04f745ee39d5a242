//! A file of JSON lines, as of `--save-replaced` and `--audit`. It only grows, by whole lines, and each
//! addition is in the file that has the name before the commit that it tells of.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use serde::de::IgnoredAny;

use crate::error::{Error, Result};
use crate::output::BUFFER_BYTES;
use crate::platform::{self, Permissions};

/// What a journal is for.
pub struct Kind {
    /// The flag that names it.
    pub flag: &'static str,
    /// What its lines are, in words.
    pub holds: &'static str,
    /// What each of them starts with.
    pub line_start: &'static [u8],
}

/// Whether an addition waits for the disk.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    ForDisk,
    No,
}

/// Writes an addition's lines. It is called again if the file was taken away.
type Lines<'a> = dyn Fn(&mut dyn Write) -> io::Result<()> + 'a;

/// How often an addition is written if the file is taken away each time.
const TRIES: usize = 3;

/// It is opened anew for each addition, since it may be rotated or deleted at any time.
pub struct Journal {
    kind: &'static Kind,
    path: PathBuf,
    /// Those of the first file, for any that is made in its place.
    permissions: Permissions,
}

impl Journal {
    /// Makes the file, or checks one that earlier runs have written.
    pub fn open(path: &Path, kind: &'static Kind) -> Result<Self> {
        match Locked::open(path, kind, None).and_then(|_| Permissions::of(path)) {
            Ok(permissions) => Ok(Self { kind, path: path.into(), permissions }),
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                Err(Error::new(format!("{} {error}", path.display()))
                    .hint(format_args!("give {} another path", kind.flag)))
            }
            Err(error) => Err(Error::io("open", path, error)),
        }
    }

    /// Other threads and processes may add to the same file meanwhile.
    pub fn append(&self, wait: Wait, lines: &Lines<'_>) -> io::Result<()> {
        self.append_under_name(wait, lines).map_err(|error| {
            io::Error::new(error.kind(), format!("{}: {error}", self.path.display()))
        })
    }

    fn append_under_name(&self, wait: Wait, lines: &Lines<'_>) -> io::Result<()> {
        for _ in 0..TRIES {
            let file = Locked::open(&self.path, self.kind, Some(&self.permissions))?;
            let end = file.append(wait, lines)?;
            // A file that was rotated meanwhile may have been compressed without these lines.
            if self.path.metadata().is_ok_and(|named| named.len() == end) {
                return Ok(());
            }
        }
        Err(io::Error::other("another program keeps moving or changing it"))
    }
}

/// A journal that nobody else writes to meanwhile.
struct Locked(File);

impl Drop for Locked {
    fn drop(&mut self) {
        // Closing is not enough while a child that is about to `exec` shares the descriptor.
        let _ = platform::unlock(&self.0);
    }
}

impl Locked {
    fn open(
        path: &Path,
        kind: &Kind,
        permissions_if_new: Option<&Permissions>,
    ) -> io::Result<Self> {
        let refuse = |why: &str| {
            Err(io::Error::new(ErrorKind::InvalidData, format!("{why}, and was left untouched")))
        };
        if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return refuse("is not a file");
        }
        let file = match (File::create_new(path), permissions_if_new) {
            (Ok(file), Some(permissions)) => permissions.give(&file, path).map(|_| file),
            (Err(error), _) if error.kind() == ErrorKind::AlreadyExists => {
                File::options().read(true).write(true).create(true).truncate(false).open(path)
            }
            (made, _) => made,
        }?;
        platform::lock(&file)?;
        let (locked, mut start) = (Self(file), Vec::new());
        (&locked.0).take(kind.line_start.len() as u64).read_to_end(&mut start)?;
        if !kind.line_start.starts_with(&start) {
            return refuse(&format!("holds something else than {}", kind.holds));
        }
        if start.is_empty() || permissions_if_new.is_none() {
            sync_directory(path)?;
        }
        Ok(locked)
    }

    /// Returns where the lines end.
    fn append(&self, wait: Wait, lines: &Lines<'_>) -> io::Result<u64> {
        self.end_last_line()?;
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, &self.0);
        lines(&mut out)?;
        out.flush()?;
        if wait == Wait::ForDisk {
            self.0.sync_data()?;
        }
        (&self.0).stream_position()
    }

    /// Cuts off a line that a crash or a full disk left half written, whose commit was therefore
    /// never made. Leaves the position at the file's end.
    fn end_last_line(&self) -> io::Result<()> {
        let mut file = &self.0;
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
    match path.canonicalize() {
        // It is gone again, which an addition notices at its end.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        real => real?.parent().map_or(Ok(()), rangekv::sync_directory),
    }
}
