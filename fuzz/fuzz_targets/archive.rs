//! Edits, cuts and drops the files of an archive, and then uses it in one of all the ways there are.
//! Fuzzing builds accept any checksum, so the edits reach the parsers and all that trusts their numbers.
//!
//! Names are random, so an input tells files apart by the order in which they were written. Which of two
//! writers comes first may still differ between processes, so a failure may need a few runs to show again.

#![no_main]

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use libfuzzer_sys::fuzz_target;
use rangekv::{
    Archive, ArchiveFiles, Direction, FileCall, FileInfo, RestoreOptions, Result, Store,
    SyncOptions, Version,
};
use rangekv_fuzz::sim::{Media, SimDisk};
use rangekv_fuzz::transcript::field;
use rangekv_fuzz::{NOW_MICROS, STORE, options, write_seeds};
use rangekv_reconcile::codec::{Input, put_varint};

/// Far more than any job needs for so few files.
const MAX_CALLS: u64 = 20_000;
/// What a manifest and the hint have before their chunk, and what any chunk ends with.
const PREAMBLE_BYTES: usize = 17;
const CHECK_BYTES: usize = 16;
/// The samples are written over so many seconds, up to the fuzzer's present.
const SECONDS: u64 = 64;

/// Names and contents, in the order in which they were first written.
type Listed = Vec<(String, Vec<u8>)>;

#[derive(Clone, Default)]
struct Files {
    all: Arc<Mutex<Listed>>,
    calls: Arc<AtomicU64>,
    is_static: bool,
}

impl Files {
    fn holding(all: Listed, is_static: bool) -> Self {
        Self { all: Arc::new(all.into()), is_static, ..Self::default() }
    }

    fn with<T>(&self, call: impl FnOnce(&mut Listed) -> T) -> T {
        assert!(self.calls.fetch_add(1, Relaxed) < MAX_CALLS, "the calls do not end");
        call(&mut self.all.lock().unwrap())
    }
}

impl ArchiveFiles for Files {
    fn address(&self) -> String {
        "memory".to_owned()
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
        let range = range.unwrap_or(0..u64::MAX);
        assert!(!range.is_empty(), "an empty range was asked for");
        self.with(|all| {
            let (_, bytes) = all.iter().find(|it| it.0 == name).ok_or(io::ErrorKind::NotFound)?;
            let [start, end] = [range.start, range.end].map(|at| at.min(bytes.len() as u64));
            Ok((range.start, bytes[start as usize..end as usize].to_vec()))
        })
    }

    fn list(&self, folder: &str, after: &str, _: &FileCall) -> io::Result<Vec<FileInfo>> {
        assert!(!self.is_static, "a static host was listed");
        let info = |(name, bytes): &(String, Vec<u8>)| {
            let name = name.strip_prefix(folder)?.strip_prefix('/').filter(|it| *it > after)?;
            Some(FileInfo::new(name, bytes.len() as u64, None))
        };
        Ok(self.with(|all| all.iter().filter_map(info).collect()))
    }

    fn write(&self, name: &str, bytes: &[u8], _: &FileCall) -> io::Result<()> {
        assert!(!self.is_static, "a static host was written to");
        self.with(|all| match all.iter_mut().find(|it| it.0 == name) {
            Some(file) => file.1 = bytes.to_vec(),
            None => all.push((name.to_owned(), bytes.to_vec())),
        });
        Ok(())
    }

    fn remove(&self, name: &str, _: &FileCall) -> io::Result<()> {
        assert!(!self.is_static, "a static host was written to");
        self.with(|all| all.retain(|it| it.0 != name));
        Ok(())
    }
}

/// An archive, and a replica that has a bookmark in it, lacks its latest records and has some of its own.
struct Sample {
    files: Listed,
    replica: Media,
}

static SAMPLES: LazyLock<[Sample; 2]> = LazyLock::new(|| [false, true].map(sample));

fn time(second: u64) -> Version {
    Version::from_micros(NOW_MICROS - (SECONDS - second) * 1_000_000)
}

/// Its merged pack is a prune's, beside a large value, or else a writer's, which is not compressed.
fn sample(is_pruned: bool) -> Sample {
    let (files, second) = (Files::default(), Arc::new(AtomicU64::new(1)));
    let (archive, disks) = (Archive::new(files.clone()), [(); 2].map(|()| SimDisk::default()));
    let [one, other] = disks.each_ref().map(|disk| {
        let second = Arc::clone(&second);
        let now =
            move || UNIX_EPOCH + Duration::from_micros(time(second.load(Relaxed)).as_micros());
        options(disk).clock(now).open(STORE).unwrap()
    });
    let sync = |store: &Store, archive: &Archive, compress: bool| {
        store.reconcile_with(archive, &SyncOptions::new().compress(compress)).unwrap();
        time(second.fetch_add(1, Relaxed))
    };
    archive.init().unwrap();

    let documents = one.open_documents("documents").unwrap();
    documents.insert_json("d", r#"{"a":{"b":[1]},"c":"text"}"#).unwrap();
    (0..20).for_each(|number| one.insert([b'k', number], [number]).unwrap());
    one.open_tree("other").unwrap().insert("key", "value").unwrap();
    sync(&one, &archive, false);
    sync(&other, &archive, false);
    (0..3).for_each(|number| one.remove([b'k', number]).unwrap());
    sync(&one, &archive, false);
    sync(&other, &archive, false);
    one.purge(time(second.load(Relaxed))).unwrap();
    let mut floor = sync(&one, &archive, false);
    // So many small packs are due for merging.
    for number in 0..if is_pruned { 1 } else { 14 } {
        one.insert([b'n', number], "").unwrap();
        floor = sync(&one, &archive, false);
    }
    if is_pruned {
        // Compressed, it leaves the edits little to miss by.
        one.insert("large", vec![0; (256 << 10) + 1]).unwrap();
        sync(&one, &archive, true);
        assert!(archive.prune(floor).unwrap().removed_files > 0);
    }

    // Two writers that do not see each other leave two heads.
    let apart = Files::holding(files.with(|all| all.clone()), false);
    documents.patch_json("d", r#"{"c":null}"#).unwrap();
    one.remove([b'k', 5]).unwrap();
    sync(&one, &archive, false);
    other.open_documents("documents").unwrap().patch_json("d", r#"{"e":2}"#).unwrap();
    other.insert([b'k', 6], "changed").unwrap();
    sync(&other, &Archive::new(apart.clone()), false);
    other.insert("unsent", "value").unwrap();
    drop(other);

    let mut files = files.with(std::mem::take);
    for file in apart.with(std::mem::take) {
        if files.iter().all(|it| it.0 != file.0) {
            files.push(file);
        }
    }
    files.iter_mut().filter(|it| !it.0.starts_with("packs/")).for_each(|it| decompress(&mut it.1));
    let check = Archive::new(Files::holding(files.clone(), false)).verify().unwrap();
    assert_eq!(check.damaged, []);
    Sample { files, replica: disks[1].media() }
}

/// Stores the chunk of a manifest or the hint as it is, whoever wrote it.
fn decompress(file: &mut Vec<u8>) {
    let chunk = PREAMBLE_BYTES..file.len() - CHECK_BYTES;
    if let [1, frame @ ..] = &file[chunk.clone()] {
        let mut stored = vec![0; 1 << 16];
        let bytes = zstd_safe::decompress(&mut stored[1..], frame).unwrap();
        file.splice(chunk, stored.drain(..=bytes));
    }
}

/// Each edit is a file, a kind, an offset of two bytes, a length, and so many bytes.
fn edit(files: &mut Listed, mut input: &[u8]) {
    while let Some((&[file, kind, low, high, length], rest)) = input.split_first_chunk()
        && let Some(file) = usize::from(file).checked_rem(files.len())
    {
        let bytes;
        (bytes, input) = rest.split_at(rest.len().min(usize::from(length % 64)));
        let size = files[file].1.len();
        let at = usize::from(u16::from_le_bytes([low, high])) % (size + 1);
        let over = |count: usize| at..size.min(at + count);
        let byte = |index: usize| usize::from(bytes.get(index).copied().unwrap_or(0));
        match kind % 8 {
            0 | 1 => splice(files, file, over(bytes.len()), bytes),
            2 => splice(files, file, over(usize::from(kind / 8)), bytes),
            // A number near a power of two, in place of the one that is there.
            3 => {
                let number = 1u64.checked_shl(byte(0) as u32 % 65).unwrap_or(0);
                let mut new = Vec::new();
                put_varint(&mut new, number.wrapping_sub(byte(1) as u64));
                let old = files[file].1[at..].iter().take_while(|it| **it >= 0x80).count() + 1;
                splice(files, file, over(old), &new);
            }
            // Only a copy can put one file's random name into another.
            4 | 5 => {
                let from = files[byte(0) % files.len()].1.iter().skip(byte(1) | (byte(2) % 8) << 8);
                let copy = Vec::from_iter(from.take(usize::from(kind / 8) + 1).copied());
                splice(files, file, over(if kind % 8 == 4 { copy.len() } else { 0 }), &copy);
            }
            6 => files[file].1.truncate(at),
            _ => drop(files.remove(file)),
        }
    }
}

/// A pack that grows or shrinks gets its new sizes in the manifests too, or nothing of it would be read.
fn splice(files: &mut Listed, file: usize, old: Range<usize>, new: &[u8]) {
    let before = files[file].1.len() as u64;
    files[file].1.splice(old.clone(), new.iter().copied());
    let after = files[file].1.len() as u64;
    let Some(name) = files[file].0.strip_prefix("packs/").filter(|_| after != before) else {
        return;
    };
    let id = u128::from_str_radix(&name[..24], 16).unwrap().to_be_bytes();
    for (_, manifest) in files.iter_mut().filter(|it| it.0.starts_with("manifests/")) {
        let Some(at) = manifest.windows(12).position(|it| *it == id[4..]) else { continue };
        let mut input = Input(&manifest[at + 12..]);
        let [Ok(generation), Ok(bytes), Ok(mut index_bytes)] = [(); 3].map(|()| input.varint(""))
        else {
            continue;
        };
        if bytes == before && index_bytes <= bytes {
            if old.start as u64 >= bytes - index_bytes {
                index_bytes = after - (bytes - index_bytes);
            }
            let (end, mut entry) = (manifest.len() - input.0.len(), Vec::new());
            [generation, after, index_bytes].into_iter().for_each(|it| put_varint(&mut entry, it));
            manifest.splice(at + 12..end, entry);
        }
    }
}

const ACTIONS: u16 = 10;

fn act(action: usize, store: &Store, archive: &Archive, at: Version) -> Result<()> {
    let sync = |options: SyncOptions| store.reconcile_with(archive, &options).map(drop);
    let restore = |at| store.restore_archive(archive, at, &RestoreOptions::new()).map(drop);
    match action % usize::from(ACTIONS) {
        0 => sync(SyncOptions::new().direction(Direction::Pull)),
        1 => sync(SyncOptions::new().direction(Direction::Mirror).max_delete(u64::MAX)),
        2 => store.diff(archive).map(drop),
        3 => archive.list().map(drop).and(archive.verify().map(drop)),
        4 => restore(None),
        5 => restore(Some(at)),
        // The second sync reads what the first has written and remembered.
        6 => sync(SyncOptions::new()).and(sync(SyncOptions::new())),
        7 => sync(SyncOptions::new().heal(true)),
        8 => archive.prune(at).and(archive.verify()).map(drop),
        _ => archive.give_up_damaged().map(drop).and(sync(SyncOptions::new())),
    }
}

/// Each action in each setting, with an edit of each kind that keeps the files' sizes or mends them.
fn seeds() -> impl Iterator<Item = Vec<u8>> {
    (0..8 * ACTIONS).flat_map(|number| {
        let setting = (number | (SECONDS as u16 - 1) << 7).to_le_bytes();
        let [file, at] = [number as u8, 18 + number as u8];
        [&[][..], &[file, 0, at, 0, 1, 1], &[file, 3, at, 0, 2, 64, 1]]
            .map(|edit| [&setting, edit].concat())
    })
}

// The setting's bits choose the sample, whether the store is new, and whether the host is static. Then four
// are the action, and six the time to go back to or prune.
fuzz_target!(init: write_seeds("archive", seeds()), |input: &[u8]| {
    let Some((setting, edits)) = input.split_first_chunk() else { return };
    let setting = u16::from_le_bytes(*setting);
    let (sample, is_static) = (&SAMPLES[field(setting, 0, 1)], field(setting, 2, 1) == 1);
    let disk = match field(setting, 1, 1) {
        0 => SimDisk::default(),
        _ => SimDisk::holding(sample.replica.clone()),
    };
    let mut files = sample.files.clone();
    edit(&mut files, edits);
    let (store, archive) =
        (options(&disk).open(STORE).unwrap(), Archive::new(Files::holding(files, is_static)));
    let second = field(setting, 7, 6) as u64;
    if let Err(error) = act(field(setting, 3, 4), &store, &archive, time(second)) {
        assert!(!edits.is_empty() || is_static || second < SECONDS - 1, "it is sound, but {error}");
        assert!(!error.to_string().contains(char::is_control), "{error:?}");
    }
    assert_eq!(store.verify().unwrap(), []);
});
