//! One history: its steps, and what must hold after each and at the end.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, UNIX_EPOCH};

use rangekv::{
    Archive, Direction, Error, Late, Options, Prefix, Secret, Store, SyncOptions, Version,
};

use super::model::{Key, MERGING, Model, Record, Records, TREES, join, records_of, values_of};
use super::sites::Sites;
use crate::files::Call;

const REPLICAS: usize = 4;
/// The one that only reads, and the actor that prunes.
const READER: usize = REPLICAS - 1;
const PRUNER: usize = REPLICAS;
const PREFIXES: [&str; 3] = ["", "a/", "b/"];
const START: u64 = 1_600_000_000_000_000;

struct Replica {
    store: Store,
    prefix: &'static str,
    is_busy: bool,
    /// It has every write in its range from before this time, and so may purge up to it.
    has_all_before: u64,
}

struct State {
    random: fastrand::Rng,
    replicas: Vec<Replica>,
    sites: Sites,
    model: Model,
    log: Vec<String>,
    counts: [u64; 6],
    depth: usize,
    /// Whether a writer has ended well since any other was at work. Only then is the hint sure to be right.
    is_hint_right: bool,
    heals: bool,
    /// Whether a file has been lost for good.
    has_lost: bool,
}

#[derive(Clone)]
pub struct World {
    state: Arc<Mutex<State>>,
    clock: Arc<AtomicU64>,
    secret: Option<Secret>,
    /// Whether replicas purge what others may not have seen. Only their converging can then be checked.
    is_reckless: bool,
    value_bytes: usize,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (secret, is_reckless) =
            (random.bool().then(|| Secret::new([7; 32]).unwrap()), random.u8(..6) == 0);
        let (sites, value_bytes) =
            (Sites::new([1, 1, 3][random.usize(..3)]), [9, 200, 6000][random.usize(..3)]);
        let (replicas, model, log, counts, depth, is_hint_right, heals, has_lost) =
            Default::default();
        let state = Arc::new(Mutex::new(State {
            random,
            replicas,
            sites,
            model,
            log,
            counts,
            depth,
            is_hint_right,
            heals,
            has_lost,
        }));
        let world = Self { state, clock: Arc::new(START.into()), secret, is_reckless, value_bytes };
        for index in 0..REPLICAS {
            let prefix = if index == 0 { "" } else { PREFIXES[world.pick(3)] };
            let store = world.new_store(if index > 0 && world.pick(8) == 0 { 2 } else { 3 });
            world.state().replicas.push(Replica {
                store,
                prefix,
                is_busy: false,
                has_all_before: 0,
            });
        }
        world
    }

    pub fn log(&self) -> String {
        self.state().log.join("\n")
    }

    pub fn counts(&self) -> [u64; 6] {
        self.state().counts
    }

    pub fn run(&self) {
        self.archive(0, false).0.init().unwrap();
        self.deliver(10);
        for _ in 0..20 + self.pick(90) {
            self.step();
        }
        self.settle();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    fn pick(&self, count: usize) -> usize {
        self.state().random.usize(..count)
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1000, Relaxed) + 1000
    }

    fn note(&self, line: String) {
        let mut state = self.state();
        let line =
            format!("{:>6} {}{line}", self.clock.load(Relaxed) - START, "    ".repeat(state.depth));
        state.log.push(line);
    }

    fn new_store(&self, format: u32) -> Store {
        let clock = Arc::clone(&self.clock);
        let options = Options::new()
            .format(format)
            .merge(MERGING, "most", |_, one, other| one.max(other).to_vec());
        options
            .clock(move || UNIX_EPOCH + Duration::from_micros(clock.load(Relaxed)))
            .temporary()
            .unwrap()
    }

    fn replica(&self, index: usize) -> (Store, &'static str) {
        let replica = &self.state().replicas[index];
        (replica.store.clone(), replica.prefix)
    }

    fn deliver(&self, tenths: u8) {
        let state = &mut *self.state();
        state.sites.deliver(&mut state.random, tenths);
    }

    /// The archive as an actor sees it, and whether a call on it has been made to fail.
    fn archive(&self, actor: usize, has_faults: bool) -> (Archive, Arc<AtomicBool>) {
        let (world, has_failed, calls) =
            (self.clone(), Arc::new(AtomicBool::new(false)), AtomicUsize::new(0));
        let is_served =
            actor == READER && has_faults && self.state().is_hint_right && self.pick(2) == 0;
        let [fails_at, yields_at] = [[70, 600], [30, 150]]
            .map(|calls| if has_faults { self.pick(calls[self.pick(2)]) } else { usize::MAX });
        let (is_fatal, failed) = (self.pick(2) == 0, Arc::clone(&has_failed));
        let files = self.state().sites.of(actor).hooked(move |call, is_done| {
            if is_done {
                world.state().sites.post(actor, call);
                world.state().is_hint_right &= matches!(call, Call::Read | Call::List);
            }
            let number = calls.fetch_add(1, Relaxed);
            if number == fails_at || (number > fails_at && is_fatal) {
                failed.store(true, Relaxed);
                return Err(io::ErrorKind::ConnectionReset.into());
            } else if number == yields_at && world.state().depth < 2 {
                world.state().counts[2] += 1;
                world.state().depth += 1;
                (0..=world.pick(4)).for_each(|_| world.step());
                world.state().depth -= 1;
                // A writer that was killed may have put an older hint back.
                failed.fetch_or(is_served && !world.state().is_hint_right, Relaxed);
            }
            Ok(())
        });

        let archive = if is_served { files.served() } else { files }.archive();
        (self.secret.iter().fold(archive, Archive::secret), has_failed)
    }

    /// Whether a call was to fail, or may have met files that are on their way.
    fn excuse(&self, error: &Error, has_failed: &AtomicBool) {
        self.note(format!("  failed: {error}"));
        let is_excused = has_failed.load(Relaxed) || self.is_unreliable();
        assert!(is_excused && matches!(error, Error::Archive(_)), "{error}");
    }

    fn is_unreliable(&self) -> bool {
        let state = self.state();
        state.sites.are_apart() || state.has_lost
    }

    /// Any file but the hint, which may be all that names the last manifest.
    fn lose_file(&self) {
        let files = self.state().sites.of(0);
        let names =
            Vec::from_iter(files.contents().keys().filter(|name| *name != "latest").cloned());
        if names.len() > 2 && !self.state().sites.are_apart() && self.state().is_hint_right {
            let name = &names[self.pick(names.len())];
            self.note(format!("{name} is lost"));
            files.contents().remove(name);
            self.state().has_lost = true;
        }
    }

    fn step(&self) {
        self.tick();
        let (index, choice) = (self.pick(REPLICAS), self.pick(100));
        let is_busy = self.state().replicas[index].is_busy;
        match choice {
            ..38 if index != READER => (0..=self.pick(4)).for_each(|_| self.write(index)),
            38 => self.lose_file(),
            39..46 => self.prune(),
            46..54 => self.deliver(self.pick(11) as u8),
            _ if is_busy => {}
            54..59 => self.purge(index),
            59..62 => self.evict(index),
            62..65 if index != READER => self.sync_directly(index),
            _ => {
                let directions = match index {
                    READER => {
                        [Direction::Pull, Direction::Mirror, Direction::Mirror, Direction::Pull]
                    }
                    _ => [Direction::Both, Direction::Both, Direction::Push, Direction::Pull],
                };
                self.sync(index, directions[self.pick(4).min(self.pick(5))], true);
            }
        }
    }

    fn write(&self, index: usize) {
        let ((store, prefix), tree, time) =
            (self.replica(index), TREES[self.pick(3).min(self.pick(3))], self.tick());
        let prefix = if prefix.is_empty() { PREFIXES[self.pick(3)] } else { prefix };
        let key = format!("{prefix}{}", self.pick(12)).into_bytes();
        let bytes = if self.pick(400) == 0 { 300_000 } else { 8 + self.pick(self.value_bytes) };
        let mut value = vec![0; bytes];
        self.state().random.fill(&mut value);
        let value = Some(value).filter(|_| tree == MERGING || self.pick(3) > 0);
        let opened = store.open_tree(tree).unwrap();
        value
            .as_ref()
            .map_or_else(|| opened.remove(&key), |value| opened.insert(&key, value))
            .unwrap();
        let record = Record { version: if tree == MERGING { 0 } else { time }, value };
        self.note(format!("{index} writes {tree}:{} {record:?}", key.escape_ascii()));
        self.state().model.writes.push((time, (tree, key), record));
    }

    /// Says whether it has ended well, with nothing held back.
    fn sync(&self, index: usize, direction: Direction, has_faults: bool) -> bool {
        let ((store, prefix), (archive, has_failed)) =
            (self.replica(index), self.archive(index, has_faults));
        let in_scope = |records: Records| {
            Records::from_iter(
                records.into_iter().filter(|it| it.0.1.starts_with(prefix.as_bytes())),
            )
        };
        let (before, published) =
            (records_of(&store), in_scope(self.state().model.published.clone()));
        let late = if self.is_reckless && !has_faults { Late::Keep } else { Late::Hold };
        let heals = self.state().heals;
        let options = SyncOptions::new()
            .prefix(prefix)
            .direction(direction)
            .late(late)
            .heal(heals)
            .atomic(has_faults && self.pick(10) == 0);
        let (has_all_before, is_apart) = (self.published_before(), self.state().sites.are_apart());
        self.note(format!("{index} syncs {prefix:?} {direction:?} {archive:?}"));
        self.state().replicas[index].is_busy = true;
        let nestings = self.state().counts[2];
        let outcome = store.reconcile_with(&archive, &options);
        self.state().replicas[index].is_busy = false;
        self.state().counts[0] += 1;
        let (after, time) = (records_of(&store), self.tick());
        let report = outcome.inspect_err(|error| self.excuse(error, &has_failed)).ok();
        report.iter().for_each(|it| {
            self.note(format!("  sent {}, received {}, held {:?}", it.sent, it.received, it.held))
        });
        let (state, is_done) =
            (&mut *self.state(), report.as_ref().is_some_and(|it| it.held_back == 0));
        state.counts[1] += u64::from(report.is_none());
        let has_written = is_done && matches!(direction, Direction::Both | Direction::Push);
        state.is_hint_right |= has_written
            && state.depth == 0
            && !is_apart
            && state.counts[2] == nestings
            && !has_failed.load(Relaxed);
        if self.is_reckless {
            return is_done;
        }
        // However it has ended, it has lost nothing and made nothing up.
        state.model.check(
            &after,
            &if direction == Direction::Mirror { Records::new() } else { before.clone() },
            time,
        );
        assert!(is_done || report.is_none() || is_apart, "{report:?}");
        if is_done && direction != Direction::Push && !is_apart && !has_failed.load(Relaxed) {
            state.model.check(&after, &published, time);
            state.replicas[index].has_all_before = has_all_before;
        }
        if has_written {
            join(&mut state.model.published, in_scope(before));
            state.model.past.push((time, state.model.published.clone()));
        }
        is_done
    }

    /// The time of the first write that the archive may lack.
    fn published_before(&self) -> u64 {
        let model = &self.state().model;
        let is_lacking =
            |(_, key, record): &&(u64, Key, Record)| model.published.get(key) < Some(record);
        model.writes.iter().find(is_lacking).map_or(self.clock.load(Relaxed), |(time, ..)| *time)
    }

    fn sync_directly(&self, index: usize) {
        let ((store, prefix), (hub, _)) = (self.replica(index), self.replica(0));
        // A hub that has evicted, or has not synced, would be sent deleted records as if they were new.
        if index > 0 && !self.state().replicas[0].is_busy && self.state().model.purged == 0 {
            self.note(format!("{index} syncs with 0"));
            store.reconcile_with(&hub, &SyncOptions::new().prefix(prefix)).unwrap();
        }
    }

    fn purge(&self, index: usize) {
        let safe = self.state().replicas[index].has_all_before;
        let (store, prefix) = self.replica(index);
        let before = if self.is_reckless { self.tick() } else { safe };
        // One of format 2 cannot keep its horizon to its own keys.
        if before > 0 && (prefix.is_empty() || store.format().unwrap() > 2) {
            self.note(format!("{index} purges to {}", before - START));
            store.purge_all_trees(Version::from_micros(before)).unwrap();
            let model = &mut self.state().model;
            model.purged = model.purged.max(before);
        }
    }

    /// Only what the archive is known to have.
    fn evict(&self, index: usize) {
        let ((store, _), prefix) = (self.replica(index), PREFIXES[self.pick(3)]);
        let published = self.state().model.published.clone();
        if records_of(&store).iter().all(|(key, record)| published.get(key) >= Some(record)) {
            self.note(format!("{index} evicts {prefix:?}"));
            store.evict(Prefix(prefix)).unwrap();
            self.state().replicas[index].has_all_before = 0;
        }
    }

    fn prune(&self) {
        let now = self.tick();
        let (before, (archive, has_failed)) =
            (now - self.pick((now - START) as usize) as u64 / 2, self.archive(PRUNER, true));
        self.note(format!("prune to {}", before - START));
        let pruned = self.state().model.pruned;
        self.state().model.pruned = pruned.max(before);
        match archive.prune(Version::from_micros(before)) {
            Ok(report) => self.state().counts[3] += report.removed_files,
            Err(error) => self.excuse(&error, &has_failed),
        }
    }

    /// With all files delivered and no more faults, everyone gets everything.
    fn settle(&self) {
        let is_unreliable = self.is_unreliable();
        let round = || {
            let sync = |index| {
                self.deliver(10);
                self.sync(
                    index,
                    if index == READER { Direction::Mirror } else { Direction::Both },
                    false,
                )
            };
            (0..REPLICAS).map(sync).fold(true, |all, is_done| all & is_done)
        };
        round();
        self.state().replicas.iter_mut().for_each(|replica| replica.prefix = "");
        (0..1 + 2 * usize::from(is_unreliable || self.is_reckless)).for_each(|_| _ = round());
        if !round() {
            // A file-syncing tool may have brought a pruned manifest back, or a sync have replaced a late pack.
            assert!(is_unreliable);
            self.state().heals = true;
            (0..2).for_each(|_| _ = round());
            if !round() {
                // Nobody can prove to have what is gone, so the history ends with an error, and with no wrong result.
                self.note("give up".to_owned());
                self.state().counts[5] += 1;
                self.deliver(10);
                let archive = self.archive(0, false).0;
                assert!(!archive.verify().unwrap().damaged.is_empty());
                let has_manifest = self
                    .state()
                    .sites
                    .of(0)
                    .contents()
                    .keys()
                    .any(|it| it.starts_with("manifests"));
                assert_eq!(archive.give_up_damaged().is_ok(), has_manifest);
                return;
            }
        }
        self.deliver(10);

        let (archive, newcomer) = (self.archive(0, false).0, self.new_store(3));
        newcomer.reconcile(&archive).unwrap();
        let (found, winners) = (records_of(&newcomer), self.state().model.winners());
        if !self.is_reckless {
            assert_eq!(values_of(&found), values_of(&winners));
        }
        for index in 0..REPLICAS {
            let (store, _) = self.replica(index);
            assert_eq!(values_of(&records_of(&store)), values_of(&found), "replica {index}");
            if store.format().unwrap() > 2 && index != READER {
                let idle = store.reconcile(&self.archive(index, false).0).unwrap();
                assert!(
                    idle.round_trips <= 3 && idle.bytes_sent == 0 || is_unreliable,
                    "replica {index}: {idle:?}"
                );
            }
        }
        let check = archive.verify().unwrap();
        assert!(check.is_latest_whole && (check.damaged.is_empty() || is_unreliable), "{check:?}");
        assert!(
            check.damaged.iter().all(|file| !file.problem.contains("fingerprint")),
            "{check:?}"
        );
        self.go_back(&archive, is_unreliable);

        // Whatever earlier prunes have left, one more leaves a single state with all records.
        archive.prune(Version::from_micros(self.tick())).unwrap();
        let (states, last) = (archive.list().unwrap().states, self.new_store(3));
        last.reconcile(&archive).unwrap();
        assert_eq!(records_of(&last), found);
        assert!(states.len() <= 1, "{states:?}");
    }

    fn go_back(&self, archive: &Archive, is_unreliable: bool) {
        let (mut past, pruned) = {
            let model = &self.state().model;
            (model.past.clone(), model.pruned)
        };
        past.retain(|(time, least)| *time >= pruned && !least.is_empty());
        self.state().random.shuffle(&mut past);
        for (time, least) in past.into_iter().take(2) {
            self.note(format!("restore to {}", time - START));
            let store = self.new_store(3);
            match store.restore_archive(
                archive,
                Some(Version::from_micros(time)),
                &Default::default(),
            ) {
                Ok(_) => self.state().model.check_values(&records_of(&store), &least, time),
                // Packs that were only late have been replaced, and their states are gone.
                Err(error) => {
                    assert!(is_unreliable && matches!(error, Error::Archive(_)), "{error}")
                }
            }
            self.state().counts[4] += 1;
        }
    }
}
