//! The command's output files, which appear whole or not at all. A signal leaves no draft behind.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use clap::builder::{PathBufValueParser, TypedValueParser};
use rangekv::Draft;

use crate::error::{Error, Result};
use crate::output::{self, BUFFER_BYTES};
use crate::platform::{self, Permissions};
use crate::stop;

/// Parses the path of a file that the command may make. Whoever types `-` means a standard stream,
/// unless there is a file of that name.
pub fn file_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| match path == Path::new("-") && !path.exists() {
        true => Err("this must be a file, and cannot be standard input or output; for a file of that name, write ./-"),
        false => Ok(path),
    })
}

/// A place to make `destination`.
pub fn of(destination: &Path) -> Result<Draft> {
    let failed = |source: io::Error| {
        let is_denied = source.kind() == ErrorKind::PermissionDenied;
        let error = Error::io("create", destination, source);
        // Even to replace a file, it is the folder that must be written.
        if is_denied { error.denied(&destination.with_file_name("")) } else { error }
    };
    stop::removing(|| Draft::of(destination).map_err(failed), Draft::folder)
}

/// A place for what will be copied into `destination`, whose own folder may be closed to us.
pub fn for_copy_into(destination: &Path) -> Result<Draft> {
    of(destination).or_else(|error| of(&std::env::temp_dir().join("draft")).map_err(|_| error))
}

/// Gives the draft of `destination` its name, unless that is taken. Returns whether it did.
pub fn publish_if_free(draft: &Draft, destination: &Path) -> Result<bool> {
    match draft.publish_new() {
        Ok(()) => Ok(true),
        Err(source) if source.kind() == ErrorKind::AlreadyExists => Ok(false),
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
    make(&draft.path())?;
    // So that no half-removed folder is published.
    stop::put_off(|| publish_if_free(&draft, destination))?.then_some(()).ok_or_else(taken)
}

/// A file that replaces its destination when finished, and keeps that file's owner and permissions.
pub struct AtomicFile {
    file: BufWriter<File>,
    path: PathBuf,
    ending: Ending,
}

/// How the bytes reach the destination.
enum Ending {
    /// A device or a pipe is written in place: a rename would destroy it.
    InPlace,
    Rename {
        draft: Draft,
        keeps_owner: bool,
    },
    /// A file that is mounted by itself cannot be replaced, only overwritten.
    Copy {
        _draft: Draft,
    },
}

impl AtomicFile {
    pub fn create(path: &Path) -> Result<Self> {
        let failed = |source| Error::io("write", path, source);
        let open = |draft: &Draft| File::create_new(draft.path()).map_err(failed);
        let existing = fs::metadata(path).ok();
        let (file, ending) = if platform::is_special(path)
            || existing.as_ref().is_some_and(|it| !it.is_file())
        {
            (File::options().append(true).open(path).map_err(failed)?, Ending::InPlace)
        } else if existing.is_none() {
            let draft = of(path)?;
            (open(&draft)?, Ending::Rename { draft, keeps_owner: true })
        } else if platform::is_mounted(path) {
            let draft = for_copy_into(path).map_err(|error| {
                    error.hint("the file is mounted by itself, and its draft needs a folder: mount the file's folder, or set TMPDIR")
                })?;
            (draft.create_private().map_err(failed)?, Ending::Copy { _draft: draft })
        } else {
            // Replace what a symbolic link points to, and not the link.
            let draft = of(&fs::canonicalize(path).map_err(failed)?)?;
            let file = draft.create_private().map_err(failed)?;
            let given = Permissions::of(path).and_then(|it| it.give(&file, &draft.path()));
            (file, Ending::Rename { draft, keeps_owner: given.map_err(failed)? })
        };
        let file = BufWriter::with_capacity(BUFFER_BYTES, file);
        Ok(Self { file, path: path.to_owned(), ending })
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        let written = self.file.write_all(bytes);
        written.map_err(|source| Error::io("write", &self.path, source))
    }

    pub fn finish(mut self) -> Result<()> {
        let failed = |source| Error::io("write", &self.path, source);
        self.file.flush().map_err(failed)?;
        let (draft, keeps_owner) = match &self.ending {
            Ending::InPlace => return Ok(()),
            Ending::Copy { .. } => return self.copy_into_mount(),
            Ending::Rename { draft, keeps_owner } => (draft, *keeps_owner),
        };
        self.file.get_ref().sync_all().map_err(failed)?;
        match draft.publish_replacing() {
            // An older kernel does not say beforehand that the file is mounted.
            Err(error) if error.kind() == ErrorKind::ResourceBusy => return self.copy_into_mount(),
            published => published.map_err(failed)?,
        }
        if !keeps_owner {
            output::warn(format_args!(
                "{} has another owner or group now, as this user has no permission to give it the old ones",
                self.path.display()
            ));
        }
        Ok(())
    }

    fn copy_into_mount(&self) -> Result<()> {
        stop::put_off(|| overwrite(&self.path, self.file.get_ref()))
            .map_err(|source| Error::io("overwrite the mounted file", &self.path, source))
    }
}

/// Writes the part that needs more room first, so that a full disk leaves the old content.
fn overwrite(path: &Path, source: &File) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    let (old_bytes, new_bytes) = (file.metadata()?.len(), source.metadata()?.len());
    let copy = |from: u64, to: u64| {
        let (mut source, mut file) = (source, &file);
        source.seek(SeekFrom::Start(from))?;
        file.seek(SeekFrom::Start(from))?;
        io::copy(&mut source.take(to.saturating_sub(from)), &mut file)
    };
    copy(old_bytes, new_bytes).inspect_err(|_| drop(file.set_len(old_bytes)))?;
    copy(0, old_bytes)?;
    file.set_len(new_bytes)?;
    file.sync_all()
}

/// Replaces the file at `path`, so that a reader sees all of the old content or all of the new.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut file = AtomicFile::create(path)?;
    file.bytes(bytes)?;
    file.finish()
}

/// Follows links, and compares the names of files that are yet to be made.
pub fn same_file(one: &Path, other: &Path) -> bool {
    let resolve = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    resolve(one).is_some_and(|one| Some(one) == resolve(other))
}

/// For an output that `flag` names, and that is `what` and so must stay as it is.
pub fn refusal(path: &Path, what: &str, flag: &str) -> Error {
    Error::new(format!("{} is {what}, and was left untouched", path.display()))
        .hint(format_args!("give {flag} another path"))
}
