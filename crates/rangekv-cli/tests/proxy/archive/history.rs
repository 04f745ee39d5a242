//! A long history, which is quicker to make in memory than through a server or on a disk.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::{fs, io};

use rangekv::{Archive, ArchiveFiles, FileCall, FileInfo, Store};

#[derive(Clone, Default)]
struct Memory(Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

impl ArchiveFiles for Memory {
    fn address(&self) -> String {
        "memory".into()
    }

    fn read(&self, name: &str, _: Option<Range<u64>>, _: &FileCall) -> io::Result<(u64, Vec<u8>)> {
        Ok((0, self.0.lock().unwrap().get(name).ok_or(io::ErrorKind::NotFound)?.clone()))
    }

    fn list(&self, folder: &str, after: &str, _: &FileCall) -> io::Result<Vec<FileInfo>> {
        let (files, folder) = (self.0.lock().unwrap(), format!("{folder}/"));
        let listed = files.range(format!("{folder}{after}\0")..).map_while(|(name, bytes)| {
            Some(FileInfo::new(name.strip_prefix(&folder)?.to_owned(), bytes.len() as u64, None))
        });
        Ok(listed.collect())
    }

    fn write(&self, name: &str, bytes: &[u8], _: &FileCall) -> io::Result<()> {
        self.0.lock().unwrap().insert(name.into(), bytes.into());
        Ok(())
    }

    fn remove(&self, name: &str, _: &FileCall) -> io::Result<()> {
        self.0.lock().unwrap().remove(name);
        Ok(())
    }
}

/// Makes an archive in `folder`, to which each night has added one record.
pub fn write_nights(folder: &Path, nights: u32) {
    let (files, writer) = (Memory::default(), Store::temporary().unwrap());
    let archive = Archive::new(files.clone());
    archive.init().unwrap();
    for night in 0..nights {
        writer.insert(format!("night/{night}"), "v").unwrap();
        writer.reconcile(&archive).unwrap();
    }
    for (name, bytes) in files.0.lock().unwrap().iter() {
        let path = folder.join(name);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
    }
}
