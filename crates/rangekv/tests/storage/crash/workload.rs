//! Seeded steps that between them reach every way in which a store writes to its file.

use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;
use rangekv::{Bytes, Durability};

use super::model::Place;

/// Values to insert, and `None` to delete. Of two writes to one key the last stands.
pub type Writes = Vec<(Place, Option<Bytes>)>;

/// Which of two processes acts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Handle {
    First,
    Second,
}

#[derive(Clone)]
pub enum Step {
    /// Starts a new process, which opens the store or makes it.
    Open(Durability),
    Close,
    Commit(Writes),
    /// A commit with gets, scans and counts among its writes.
    Mixed(Writes),
    RollBack(Writes),
    /// A step during which the disk has no free block.
    OnFullDisk(Box<Step>),
    /// Syncs from a peer that has these records, all newer than the store's.
    Pull(Writes),
    /// Restores the default tree from a backup that has these records, equal values included.
    Restore(Writes),
    Purge(Rc<[u8]>),
    Flush,
    Compact,
    Backup,
    Salvage,
    Upgrade,
    /// Gives an encrypted store the next key.
    Rekey,
    /// Takes a snapshot, and keeps it until the process closes the store or either compacts it.
    Pin,
}

impl Step {
    /// Whether it changes the records.
    pub fn writes(&self) -> bool {
        matches!(
            self.inner(),
            Self::Commit(_) | Self::Mixed(_) | Self::Pull(_) | Self::Restore(_) | Self::Purge(_)
        )
    }

    /// The step, whatever the disk is like.
    pub fn inner(&self) -> &Self {
        if let Self::OnFullDisk(step) = self { step } else { self }
    }

    pub fn name(&self) -> String {
        match self {
            Self::Open(durability) => format!("open as {durability:?}"),
            Self::Commit(writes) => format!("commit of {}", writes.len()),
            Self::Mixed(writes) => format!("commit of {} among reads", writes.len()),
            Self::OnFullDisk(step) => format!("{} on a full disk", step.name()),
            Self::RollBack(writes) => format!("rollback of {}", writes.len()),
            Self::Pull(writes) => format!("pull of {}", writes.len()),
            Self::Restore(writes) => format!("restore of {}", writes.len()),
            Self::Close => "close".into(),
            Self::Purge(_) => "purge".into(),
            Self::Flush => "flush".into(),
            Self::Compact => "compaction".into(),
            Self::Backup => "backup".into(),
            Self::Salvage => "salvage".into(),
            Self::Upgrade => "upgrade".into(),
            Self::Rekey => "rekey".into(),
            Self::Pin => "snapshot".into(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StepKind {
    FewWrites,
    Growth,
    LargeValues,
    Deletes,
    Spill,
    Mixed,
    DeleteOnFullDisk,
    CompactOnFullDisk,
    RollBack,
    Pull,
    Restore,
    Purge,
    Flush,
    Compact,
    Backup,
    Salvage,
    Upgrade,
    Pin,
    Reopen,
}

impl StepKind {
    pub const ALL: [Self; 19] = [
        Self::FewWrites,
        Self::Growth,
        Self::LargeValues,
        Self::Deletes,
        Self::Spill,
        Self::Mixed,
        Self::DeleteOnFullDisk,
        Self::CompactOnFullDisk,
        Self::RollBack,
        Self::Pull,
        Self::Restore,
        Self::Purge,
        Self::Flush,
        Self::Compact,
        Self::Backup,
        Self::Salvage,
        Self::Upgrade,
        Self::Pin,
        Self::Reopen,
    ];
}

const TREES: [&[u8]; 5] = [b"", b"", b"", b"index", b"\xffbinary\0name"];

pub struct Workload {
    rng: Rng,
    keys: u32,
    /// Long keys that differ only at their ends make long separators, so few records make a deep tree.
    padding_bytes: usize,
    deferred_share: f32,
    /// The one that its store is made in.
    pub format: u32,
}

impl Workload {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (keys, padding_bytes) = [(200, 0), (60, 900), (100, 300), (20, 0)][(seed % 4) as usize];
        let deferred_share = [0.0, 1.0, 0.5][(seed % 3) as usize];
        let format = [3, 1, 2][((seed + seed / 3) % 3) as usize];
        Self { rng: rng.fork(), keys, padding_bytes, deferred_share, format }
    }

    /// Every kind of step at least once, among ordinary commits, by two processes.
    pub fn script(&mut self) -> Vec<(Handle, Step)> {
        let mut kinds = [
            &StepKind::ALL[..],
            &[StepKind::FewWrites; 10],
            &[StepKind::Growth, StepKind::Deletes, StepKind::Compact],
        ]
        .concat();
        self.rng.shuffle(&mut kinds);
        let mut script = vec![(Handle::First, self.open()), (Handle::Second, self.open())];
        for kind in kinds {
            let handle = self.handle();
            match kind {
                StepKind::Reopen => script.push((handle, Step::Close)),
                StepKind::Compact => script.push((handle, self.step(StepKind::Purge))),
                _ => {}
            }
            script.push((handle, self.step(kind)));
        }
        script.extend([(Handle::First, Step::Close), (Handle::Second, Step::Close)]);
        script
    }

    /// Small commits by two processes, enough to go round the log several times, with all other kinds of
    /// step among them.
    pub fn logging_script(&mut self) -> Vec<(Handle, Step)> {
        let mut script = vec![(Handle::First, self.open()), (Handle::Second, self.open())];
        for _ in 0..150 {
            let handle = self.handle();
            let kind = self.rng.choice(StepKind::ALL).filter(|_| self.rng.u8(..12) == 0);
            match kind {
                Some(StepKind::Reopen) => script.push((handle, Step::Close)),
                // They have workloads of their own, and would take most of the time.
                Some(StepKind::Spill | StepKind::Mixed | StepKind::RollBack) => continue,
                _ => {}
            }
            script.push((
                handle,
                kind.map(|kind| self.step(kind)).unwrap_or_else(|| self.small_commit()),
            ));
        }
        script.extend([(Handle::First, Step::Close), (Handle::Second, Step::Close)]);
        script
    }

    /// `script` for an encrypted store, whose key changes now and then.
    pub fn with_rekeys(&mut self, script: Vec<(Handle, Step)>) -> Vec<(Handle, Step)> {
        let (mut all, steps) = (Vec::new(), script.len());
        for (handle, step) in script {
            let follows = !matches!(step, Step::Close) && self.rng.usize(..steps) < 6;
            let rekey =
                if self.rng.bool() { Step::Rekey } else { Step::OnFullDisk(Step::Rekey.into()) };
            all.extend([(handle, step)].into_iter().chain(follows.then_some((handle, rekey))));
        }
        all
    }

    /// One that the smallest log takes.
    pub fn small_commit(&mut self) -> Step {
        let most = if self.padding_bytes > 0 { 1 } else { 3 };
        Step::Commit(self.writes(1..most + 1, 0..900 / most))
    }

    /// Processes that each commit once, and so each add to the history.
    pub fn visitors(&mut self, count: usize) -> Vec<(Handle, Step)> {
        let visit = |_| [self.open(), self.step(StepKind::FewWrites), Step::Close];
        (0..count).flat_map(visit).map(|step| (Handle::First, step)).collect()
    }

    pub fn handle(&mut self) -> Handle {
        if self.rng.u8(..3) == 0 { Handle::Second } else { Handle::First }
    }

    pub fn open(&mut self) -> Step {
        let deferred = self.rng.f32() < self.deferred_share;
        Step::Open(if deferred { Durability::Deferred } else { Durability::Durable })
    }

    pub fn step(&mut self, kind: StepKind) -> Step {
        match kind {
            StepKind::FewWrites => Step::Commit(self.writes(1..4, 0..200)),
            StepKind::Growth => Step::Commit(self.writes(30..80, 0..300)),
            StepKind::LargeValues => Step::Commit(self.writes(1..4, 1_000..30_000)),
            StepKind::Deletes => Step::Commit(self.deletes()),
            StepKind::Spill => Step::Commit(self.overflow()),
            StepKind::Mixed => Step::Mixed(self.overflow()),
            StepKind::RollBack => Step::RollBack(self.overflow()),
            StepKind::DeleteOnFullDisk => {
                let deletes = self.deletes().into_iter().take(1).collect();
                Step::OnFullDisk(Step::Commit(deletes).into())
            }
            StepKind::CompactOnFullDisk => Step::OnFullDisk(Step::Compact.into()),
            StepKind::Pull => Step::Pull(self.writes(5..30, 0..2_000)),
            StepKind::Restore => Step::Restore(self.writes(30..120, 0..300)),
            StepKind::Purge => Step::Purge(TREES[0].into()),
            StepKind::Flush => Step::Flush,
            StepKind::Compact => Step::Compact,
            StepKind::Backup => Step::Backup,
            StepKind::Salvage => Step::Salvage,
            StepKind::Upgrade => Step::Upgrade,
            StepKind::Pin => Step::Pin,
            StepKind::Reopen => self.open(),
        }
    }

    fn writes(&mut self, count: Range<usize>, value_bytes: Range<usize>) -> Writes {
        let write = |workload: &mut Self| {
            let tree = TREES[workload.rng.usize(..TREES.len())];
            let number = workload.rng.u32(..workload.keys);
            let mut value = vec![0; workload.rng.usize(value_bytes.clone())];
            workload.rng.fill(&mut value);
            let value = (workload.rng.u8(..10) > 0).then(|| value.into());
            ((tree.into(), workload.key(number)), value)
        };
        (0..self.rng.usize(count)).map(|_| write(self)).collect()
    }

    /// More than the 256 KiB that a transaction keeps in memory at the least. Most of it is then
    /// replaced by small values, which keeps the store small and each check of it cheap.
    fn overflow(&mut self) -> Writes {
        let sizes = [(200..400, 1_000..1_900), (12..40, 5_000..60_000), (1..4, 140_000..200_000)];
        let (count, value_bytes) = self.rng.choice(sizes).unwrap();
        let mut writes = self.writes(count, value_bytes);
        let mut again = writes[usize::from(self.rng.u8(..8) == 0)..].to_vec();
        again.iter_mut().flat_map(|(_, value)| value).for_each(|value| *value = value[..20].into());
        self.rng.shuffle(&mut again);
        writes.append(&mut again);
        writes
    }

    /// A run of neighbours, so that a purge empties and merges whole pages.
    fn deletes(&mut self) -> Writes {
        let from = self.rng.u32(..self.keys / 2);
        let to = self.rng.u32(self.keys / 2..=self.keys);
        (from..to).map(|number| ((TREES[0].into(), self.key(number)), None)).collect()
    }

    fn key(&self, number: u32) -> Rc<[u8]> {
        let padding = "-".repeat(self.padding_bytes);
        format!("{:03}{padding}{}", number / 8, number % 8).into_bytes().into()
    }
}
