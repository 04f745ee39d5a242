//! The command's output files, which appear whole or not at all. A signal leaves no draft behind.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use rangekv::Draft;

use crate::error::{Error, Result};
use crate::output::BUFFER_BYTES;
use crate::platform;

const REMOVAL_TRIES: usize = 10;
const REMOVAL_PAUSE: Duration = Duration::from_millis(20);

/// Held from a request to stop until the process ends, so that no half-removed folder is published.
static STOPPING: Mutex<()> = Mutex::new(());

/// A place to make `destination`.
pub fn of(destination: &Path) -> Result<Draft> {
    Draft::of(destination).map_err(|source| Error::io("create", destination, source))
}

/// Has a request to stop remove the draft before it ends the process.
pub fn remove_on_signal(draft: &Draft) -> Result<()> {
    let stops = platform::stops(Default::default())
        .map_err(|source| Error::new(format!("cannot watch for signals: {source}")))?;
    let folder = draft.folder().to_owned();
    std::thread::spawn(move || {
        for stop in stops {
            let _stopping = STOPPING.lock();
            // The work goes on meanwhile, and may add a file or even make the folder again.
            let _ = (0..REMOVAL_TRIES).find(|_| {
                let _ = fs::remove_dir_all(&folder);
                std::thread::sleep(REMOVAL_PAUSE);
                !folder.exists()
            });
            stop.end_process();
        }
    });
    Ok(())
}

/// Gives the draft of `destination` its name, unless that is taken. Returns whether it did.
pub fn publish_if_free(draft: &Draft, destination: &Path) -> Result<bool> {
    match draft.publish_new() {
        Ok(()) => Ok(true),
        Err(source) if source.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        Err(source) => Err(Error::io("create", destination, source)),
    }
}

/// Has `make` build a file or folder that becomes `destination`, which must not exist. Neither a
/// failure nor a signal leaves anything behind.
pub fn make_new(destination: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let taken = || {
        Error::new(format!("cannot create {}: it already exists", destination.display()))
            .hint("give another path")
    };
    if destination.symlink_metadata().is_ok() {
        return Err(taken());
    }
    let draft = of(destination)?;
    remove_on_signal(&draft)?;
    let made = make(&draft.path());
    let _publishing = STOPPING.lock();
    made?;
    publish_if_free(&draft, destination)?.then_some(()).ok_or_else(taken)
}

/// A file that replaces its destination when finished, and keeps that file's permissions.
pub struct AtomicFile {
    file: BufWriter<File>,
    path: PathBuf,
    /// `None` for a device or a pipe, which is written in place: a rename would destroy it.
    draft: Option<Draft>,
}

impl AtomicFile {
    pub fn create(path: &Path) -> Result<Self> {
        let failed = |source| Error::io("write", path, source);
        let is_special = platform::is_special(path);
        let existing = if is_special { None } else { fs::metadata(path).ok() };
        let draft = match &existing {
            None if is_special => None,
            Some(metadata) if !metadata.is_file() => None,
            // Replace what a symbolic link points to, and not the link.
            Some(_) => Some(of(&fs::canonicalize(path).map_err(failed)?)?),
            None => Some(of(path)?),
        };
        let written = draft.as_ref().map_or_else(|| path.to_owned(), Draft::path);
        let file = File::options().create(true).append(true).open(&written).map_err(failed)?;
        if existing.is_some() && draft.is_some() {
            platform::copy_permissions(path, &written).map_err(failed)?;
        }
        Ok(Self {
            file: BufWriter::with_capacity(BUFFER_BYTES, file),
            path: path.to_owned(),
            draft,
        })
    }

    /// See [`remove_on_signal`].
    pub fn remove_on_signal(&self) -> Result<()> {
        self.draft.iter().try_for_each(remove_on_signal)
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        let written = self.file.write_all(bytes);
        written.map_err(|source| Error::io("write", &self.path, source))
    }

    pub fn finish(mut self) -> Result<()> {
        let failed = |source| Error::io("write", &self.path, source);
        self.file.flush().map_err(failed)?;
        let Some(draft) = &self.draft else {
            return Ok(());
        };
        self.file.get_ref().sync_all().map_err(failed)?;
        draft.publish_replacing().map_err(failed)
    }
}

/// Replaces the file at `path`, so that a reader sees all of the old content or all of the new.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut file = AtomicFile::create(path)?;
    file.bytes(bytes)?;
    file.finish()
}
