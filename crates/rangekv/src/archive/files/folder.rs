//! An archive in a folder. A file gets its name only when it is whole and on disk.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::{ArchiveFiles, FileCall, FileInfo};
use crate::archive::format::{DRAFT, HINT, MANIFESTS, PACKS};
use crate::store::replica::sync_folder;

pub(in crate::archive) struct Folder(PathBuf);

impl Folder {
    pub fn new(path: &Path) -> Self {
        Self(std::path::absolute(path).unwrap_or_else(|_| path.into()).components().collect())
    }

    /// Tools that carry folders may leave out the empty ones. But if all is gone, so is the disk.
    fn make_folder(&self, folder: &Path) -> io::Result<()> {
        if !self.0.join(MANIFESTS).is_dir() && !self.0.join(HINT).is_file() {
            return Err(io::Error::other("the archive is gone; check that its disk is mounted"));
        }
        make_if_missing(folder)
    }
}

impl ArchiveFiles for Folder {
    fn address(&self) -> String {
        format!("dir://{}", self.0.display())
    }

    fn read(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        _: &FileCall,
    ) -> io::Result<(u64, Vec<u8>)> {
        let path = self.0.join(name);
        // Opening a named pipe would never return.
        if !fs::metadata(&path).map_err(as_missing)?.is_file() {
            return Err(ErrorKind::NotFound.into());
        }
        let (mut file, range) = (File::open(path)?, range.unwrap_or(0..FileCall::MAX_FILE_BYTES));
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(range.start))?;
        file.take(range.end - range.start).read_to_end(&mut bytes)?;
        Ok((range.start, bytes))
    }

    fn list(&self, folder: &str, after: &str, _: &FileCall) -> io::Result<Vec<FileInfo>> {
        let entries = match fs::read_dir(self.0.join(folder)).map_err(as_missing) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let mut files = Vec::new();
        for entry in entries {
            let entry = entry?;
            let Ok(name) = entry.file_name().into_string() else { continue };
            // Old names cost little here, and a file-syncing tool may bring one at any time. Whoever would have
            // them left out does not need their sizes.
            if *name <= *after {
                files.push(FileInfo::new(name, 0, None));
            } else if let Some(found) =
                fs::metadata(entry.path()).ok().filter(fs::Metadata::is_file)
            {
                // Such a tool keeps the time at which a file was written elsewhere.
                files.push(FileInfo::new(
                    name,
                    found.len(),
                    found.modified().ok().max(found.created().ok()),
                ));
            }
        }
        Ok(files)
    }

    fn write(&self, name: &str, bytes: &[u8], _: &FileCall) -> io::Result<()> {
        let path = self.0.join(name);
        let folder = path.parent().unwrap_or(&self.0);
        self.make_folder(folder)?;
        // Unlike a temporary file it gets the usual mode, which a web server or another user needs.
        let draft =
            folder.join(format!("{DRAFT}{:016x}", getrandom::u64().map_err(io::Error::other)?));
        let written = File::create_new(&draft).and_then(|mut file| {
            file.write_all(bytes)?;
            file.sync_all()
        });
        let renamed = written.and_then(|()| fs::rename(&draft, &path));
        renamed.inspect_err(|_| drop(fs::remove_file(&draft)))?;
        sync_folder(folder)
    }

    fn remove(&self, name: &str, _: &FileCall) -> io::Result<()> {
        match fs::remove_file(self.0.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    /// It makes no folder above its own, as those may be where a disk should be mounted.
    fn create(&self) -> io::Result<()> {
        if !self.0.parent().is_none_or(Path::is_dir) {
            let problem = format!(
                "{} is not there; make it, or mount its disk",
                self.0.with_file_name("").display()
            );
            return Err(io::Error::new(ErrorKind::NotFound, problem));
        }
        [self.0.clone(), self.0.join(MANIFESTS), self.0.join(PACKS)]
            .iter()
            .try_for_each(|folder| make_if_missing(folder))
    }
}

fn make_if_missing(folder: &Path) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    match fs::create_dir(folder) {
        Err(_) if folder.is_dir() => Ok(()),
        made => made.and_then(|()| folder.parent().map_or(Ok(()), sync_folder)),
    }
}

fn as_missing(error: io::Error) -> io::Error {
    if error.kind() == ErrorKind::NotADirectory { ErrorKind::NotFound.into() } else { error }
}
