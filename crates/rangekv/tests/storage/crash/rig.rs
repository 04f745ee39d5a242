//! Two processes that carry out steps on one simulated machine, and the model kept beside them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use rangekv::{
    Bytes, Direction, Durability, Options, Record, RestoreOptions, Snapshot, Store, SyncOptions,
    Transaction, Version,
};

use super::model::{Model, Place};
use super::workload::{Handle, Step, Writes};
use crate::decrypter::{HEADER_OFFSETS, data_key};
use crate::sim::{Media, SimDisk, encryption_key};
use crate::support::STORE;

/// Where backups and salvaged stores go.
pub const COPY: &str = "copy.rkv";

/// Small, so that pages are evicted and transactions spill.
const CACHE_BYTES: usize = 64 << 10;

type Checked = Result<(), Box<dyn std::error::Error>>;

struct Process {
    /// A snapshot, and what it read when it was taken.
    pinned: Option<(Snapshot, Vec<Record>)>,
    store: Store,
    disk: SimDisk,
    durability: Durability,
    /// The last key that it was given.
    key: u8,
}

/// What one step did to the disk, and what the store was allowed to hold meanwhile.
pub struct Trace {
    pub name: String,
    pub result: Checked,
    /// The media after each I/O call that changed them.
    pub moments: Vec<Media>,
    pub during: Model,
    /// The media when the step returned.
    pub end: Media,
    pub after: Model,
    pub makes_copy: bool,
}

#[derive(Default)]
pub struct Rig {
    pub disk: SimDisk,
    pub model: Model,
    processes: [Option<Process>; 2],
    second: Arc<AtomicU64>,
}

impl Rig {
    pub fn new(disk: SimDisk, model: Model) -> Self {
        Self { disk, model, ..Self::default() }
    }

    pub fn store(&self, handle: Handle) -> Option<&Store> {
        self.processes[handle as usize].as_ref().map(|process| &process.store)
    }

    pub fn run(&mut self, handle: Handle, step: &Step) -> Trace {
        let during = self.model.during(step);
        self.second.store(during.second, Ordering::Relaxed);
        self.disk.remove(COPY);
        if matches!(step, Step::Compact | Step::OnFullDisk(_)) {
            self.processes.iter_mut().flatten().for_each(|process| process.pinned = None);
        }
        let durability = self.processes[handle as usize].as_ref().map(|process| process.durability);
        let (result, moments) = self.disk.clone().record(|| self.perform(handle, step));
        self.model =
            if result.is_ok() { self.acknowledge(step, durability) } else { during.clone() };
        Trace {
            name: format!("{} by the {handle:?} process", step.name()),
            result,
            moments,
            during,
            end: self.disk.media(),
            after: self.model.clone(),
            makes_copy: matches!(step, Step::Backup | Step::Salvage),
        }
    }

    fn acknowledge(&self, step: &Step, durability: Option<Durability>) -> Model {
        let mut model = self.model.after(step);
        let synced = match step {
            // A flush promises nothing about a commit that failed.
            Step::Flush | Step::Rekey => model.visible.len() == 1,
            Step::Upgrade => *self.model.formats.end() < 3 && model.visible.len() == 1,
            _ => step.writes() && durability == Some(Durability::Durable),
        };
        if synced {
            model.earlier.clear();
            model.exists = true;
        }
        model
    }

    fn perform(&mut self, handle: Handle, step: &Step) -> Checked {
        let slot = handle as usize;
        if let Step::Open(durability) = *step {
            let (disk, key) = (self.disk.another_process(), self.working_key());
            self.model.keys = key..=key;
            let options = self.options(&disk).format(*self.model.formats.start());
            let store = options.durability(durability).open(STORE)?;
            self.processes[slot] = Some(Process { pinned: None, store, disk, durability, key });
            return Ok(());
        }
        let Some(mut process) = self.processes[slot].take() else {
            assert!(matches!(step, Step::Close), "{} needs an open store", step.name());
            return Ok(());
        };
        let result = self.perform_in(&mut process, step);
        self.processes[slot] = (!matches!(step, Step::Close)).then_some(process);
        result
    }

    fn perform_in(&self, process: &mut Process, step: &Step) -> Checked {
        let store = &process.store;
        let result = match step {
            Step::Open(_) | Step::Close => Ok(()),
            Step::Commit(writes) => write(store, writes)?.commit(),
            Step::Mixed(writes) => write_and_read(store, writes)?.commit(),
            // A store has a reserve from its first commit on.
            Step::OnFullDisk(step) if store.file_bytes()? <= 16 << 10 => {
                return self.perform_in(process, step);
            }
            Step::OnFullDisk(step) => {
                self.disk.leave_room(0);
                let result = self.perform_in(process, step);
                self.disk.make_room();
                return match result {
                    // Gathering room for large values needs room, and all else is done by then.
                    Err(error) if matches!(**step, Step::Compact) && is_full(&*error) => Ok(()),
                    result => result,
                };
            }
            Step::RollBack(writes) => write(store, writes).map(drop),
            Step::Pull(writes) => {
                let peer = self.options(&SimDisk::default()).open(STORE)?;
                write(&peer, writes)?.commit()?;
                let options = SyncOptions::new().direction(Direction::Pull).seed(1);
                store.reconcile_with(&peer, &options).map(drop)
            }
            Step::Restore(writes) => {
                let backup = self.options(&SimDisk::default()).open(STORE)?;
                write(&backup, writes)?.commit()?;
                let options = RestoreOptions::new().trees([""]).rewrite(true).assume_whole(true);
                store.restore(&backup, &options.max_delete(u64::MAX)).map(drop)
            }
            Step::Purge(tree) => {
                let now = Version::from_micros(self.second.load(Ordering::Relaxed) * 1_000_000);
                store.open_tree(tree)?.purge(now).map(drop)
            }
            Step::Flush => store.flush(),
            Step::Compact => store.compact(),
            Step::Upgrade => store.upgrade().map(drop),
            Step::Rekey => {
                let (old, new) = (*self.model.keys.start(), self.model.keys.end() + 1);
                if process.key != old {
                    let anew = self.options(&process.disk).open(STORE)?;
                    return Ok(anew.rekey(&encryption_key(new)).map(drop)?);
                }
                store.rekey(&encryption_key(new)).map(|_| process.key = new)
            }
            Step::Backup => store.backup(COPY),
            Step::Salvage => match self.options(&process.disk).salvage(STORE, COPY)?.first() {
                // To salvage, a page that cannot be read is lost. It must only say so.
                Some(loss) => {
                    self.disk.remove(COPY);
                    return Err(format!("salvage reported a loss: {}", loss.detail).into());
                }
                None => Ok(()),
            },
            Step::Pin => process.pin(),
        };
        Ok(result?)
    }

    /// Any one of the model's keys that is in a header, as far as that can be told.
    fn working_key(&self) -> u8 {
        let keys = self.model.keys.clone();
        if keys.len() == 1 {
            return *keys.start();
        }
        let file = self.disk.contents(STORE);
        let works = |key: &u8| HEADER_OFFSETS.iter().any(|at| data_key(&file, *at, *key).is_some());
        let working: Vec<_> = keys.filter(works).collect();
        fastrand::Rng::with_seed(self.model.second).choice(working).expect("no key is left")
    }

    fn options(&self, disk: &SimDisk) -> Options {
        let second = self.second.clone();
        with_key(disk.options(), *self.model.keys.start())
            .cache_bytes(CACHE_BYTES)
            .lock_timeout(Duration::ZERO)
            .clock(move || UNIX_EPOCH + Duration::from_secs(second.load(Ordering::Relaxed)))
    }

    /// Fails if a snapshot that is still held no longer reads as it did.
    pub fn check_snapshots(&self) -> Result<(), String> {
        for (snapshot, records) in
            self.processes.iter().flatten().flat_map(|process| &process.pinned)
        {
            match snapshot.records(..).collect::<rangekv::Result<Vec<_>>>() {
                Ok(found) if found == *records => {}
                Ok(_) => return Err("a snapshot changed".into()),
                Err(error) => return Err(format!("a snapshot became unreadable: {error}")),
            }
        }
        Ok(())
    }
}

impl Process {
    fn pin(&mut self) -> rangekv::Result<()> {
        let snapshot = self.store.snapshot()?;
        let records = snapshot.records(..).collect::<rangekv::Result<_>>()?;
        self.pinned = Some((snapshot, records));
        Ok(())
    }
}

/// `options` with the key of this number, or with none for 0.
pub fn with_key(options: Options, key: u8) -> Options {
    if key == 0 { options } else { options.encryption_key(&encryption_key(key)) }
}

fn is_full(error: &(dyn std::error::Error + 'static)) -> bool {
    matches!(error.downcast_ref(), Some(rangekv::Error::Storage(error)) if error.is_disk_full())
}

fn write(store: &Store, writes: &Writes) -> rangekv::Result<Transaction> {
    let mut txn = store.write()?;
    writes.iter().try_for_each(|write| write_one(&mut txn, write))?;
    Ok(txn)
}

fn write_and_read(store: &Store, writes: &Writes) -> rangekv::Result<Transaction> {
    let mut txn = store.write()?;
    for (index, write @ ((tree, key), value)) in writes.iter().enumerate() {
        write_one(&mut txn, write)?;
        let tree = txn.open_tree(tree)?;
        let found = match index % 48 {
            0 | 24 => tree.range(&key[..]..=&key[..]).values().next().transpose()?,
            1 => tree.view()?.get(key)?,
            _ => tree.get(key)?,
        };
        assert!(found == *value, "a transaction does not read its own write");
    }
    Ok(txn)
}

fn write_one(
    txn: &mut Transaction,
    ((tree, key), value): &(Place, Option<Bytes>),
) -> rangekv::Result<()> {
    match value {
        Some(value) => txn.open_tree(tree)?.insert(key, value),
        None => txn.open_tree(tree)?.remove(key),
    }
}
