//! A place for an archive's files that a test can look into, damage, and step in on at each call.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use rangekv::{Archive, ArchiveFiles, FileCall, FileInfo};

pub type Contents = BTreeMap<String, Vec<u8>>;

/// A call that is about to be made, or has been.
#[derive(Clone, Copy, Debug)]
pub enum Call<'a> {
    Read(&'a str),
    List,
    Write(&'a str, &'a [u8]),
    Remove(&'a str),
}

/// Gets each call before it is made, and with `true` after. An error is the call's.
type Hook = Arc<dyn Fn(Call<'_>, bool) -> io::Result<()> + Send + Sync>;

/// Clones share their files.
#[derive(Clone, Default)]
pub struct Files {
    contents: Arc<Mutex<Contents>>,
    hook: Option<Hook>,
    is_static: bool,
}

impl Files {
    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap()
    }

    pub fn archive(&self) -> Archive {
        Archive::new(self.clone())
    }

    pub fn hooked(
        &self,
        hook: impl Fn(Call<'_>, bool) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { hook: Some(Arc::new(hook)), ..self.clone() }
    }

    /// The same files, as a web server that knows no ranges gives them.
    pub fn served(&self) -> Self {
        Self { is_static: true, ..self.clone() }
    }

    fn make<T>(
        &self,
        call: Call<'_>,
        work: impl FnOnce(&mut Contents) -> io::Result<T>,
    ) -> io::Result<T> {
        assert!(!self.is_static || matches!(call, Call::Read(_)));
        self.hook.iter().try_for_each(|hook| hook(call, false))?;
        let done = work(&mut self.contents());
        self.hook.iter().try_for_each(|hook| hook(call, true))?;
        done
    }
}

impl ArchiveFiles for Files {
    fn address(&self) -> String {
        format!("memory, {}", if self.is_static { "served" } else { "listed" })
    }

    fn is_static(&self) -> bool {
        self.is_static
    }

    fn read(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        _: &FileCall,
    ) -> io::Result<(u64, Vec<u8>)> {
        self.make(Call::Read(name), |contents| {
            let file = contents.get(name).ok_or(io::ErrorKind::NotFound)?;
            let range = range.filter(|_| !self.is_static).unwrap_or(0..u64::MAX);
            let [start, end] =
                [range.start, range.end].map(|at| at.min(file.len() as u64) as usize);
            Ok((range.start, file[start..end].to_vec()))
        })
    }

    fn list(&self, folder: &str, after: &str, _: &FileCall) -> io::Result<Vec<FileInfo>> {
        self.make(Call::List, |contents| {
            let info = |(name, file): (&String, &Vec<u8>)| {
                let name =
                    name.strip_prefix(folder)?.strip_prefix('/').filter(|name| *name > after)?;
                Some(FileInfo::new(name, file.len() as u64, None))
            };
            Ok(contents.iter().filter_map(info).collect())
        })
    }

    fn write(&self, name: &str, bytes: &[u8], _: &FileCall) -> io::Result<()> {
        self.make(Call::Write(name, bytes), |contents| {
            let old = contents.insert(name.to_owned(), bytes.to_vec());
            assert!(old.is_none() || name == "latest", "{name} was written twice");
            Ok(())
        })
    }

    fn remove(&self, name: &str, _: &FileCall) -> io::Result<()> {
        self.make(Call::Remove(name), |contents| {
            contents.remove(name);
            Ok(())
        })
    }
}
