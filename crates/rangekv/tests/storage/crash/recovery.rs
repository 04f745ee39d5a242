//! Crashes the machine at the moments of a trace, and checks what a new process then finds.
//!
//! Recovery is itself a trace, so a crash during it is checked in the same way.

use fastrand::Rng;
use rangekv::{Durability, Store};

use super::model::{Model, Records, State, read_records, require_one_of};
use super::rig::{COPY, Rig, Trace, with_key};
use super::workload::{Handle, Step};
use crate::decrypter::{HEADER_OFFSETS, data_key};
use crate::sim::{Media, SimDisk};
use crate::support::STORE;

/// What went wrong, after the chain of events that led there.
pub type Failure = String;

/// How many crashes in a row are tried.
const MAX_DEPTH: u32 = 3;

pub struct Checker {
    rng: Rng,
    /// The moments at which the power was cut. Between two of them the disk's state changed, or a
    /// step returned.
    pub crash_points: u64,
    /// The states left by a power cut or a kill that were opened and checked.
    pub recoveries: u64,
    /// The share of recoveries that go on to a commit and are crashed again.
    again_share: f32,
    depth: u32,
}

impl Checker {
    pub fn new(seed: u64, again_share: f32) -> Self {
        Self { rng: Rng::with_seed(seed), crash_points: 0, recoveries: 0, again_share, depth: 0 }
    }

    /// Crashes after every call of the trace that changed the disk, and once it has returned.
    pub fn crash_throughout(&mut self, trace: &Trace) -> Result<(), Failure> {
        for (index, media) in trace.moments.iter().enumerate() {
            let context = |failure| {
                format!(
                    "{}, change {} of {}: {failure}",
                    trace.name,
                    index + 1,
                    trace.moments.len()
                )
            };
            self.crash(media, &trace.during).map_err(context)?;
            self.check_copy(trace, media, false).map_err(context)?;
        }
        if trace.moments.is_empty() { Ok(()) } else { self.crash_after(trace) }
    }

    pub fn crash_after(&mut self, trace: &Trace) -> Result<(), Failure> {
        let context = |failure| format!("after {}: {failure}", trace.name);
        self.crash(&trace.end, &trace.after).map_err(context)?;
        self.check_copy(trace, &trace.end, trace.result.is_ok()).map_err(context)
    }

    fn crash(&mut self, media: &Media, model: &Model) -> Result<(), Failure> {
        self.crash_points += 1;
        for _ in 0..media.outcomes_worth_trying() {
            let left = media.after_power_cut(&mut self.rng);
            self.recover(left, model, true).map_err(|failure| format!("power cut: {failure}"))?;
        }
        if self.rng.f32() < 0.25 {
            self.recover(media.clone(), model, false)
                .map_err(|failure| format!("kill: {failure}"))?;
        }
        Ok(())
    }

    fn recover(&mut self, media: Media, model: &Model, lost_power: bool) -> Result<(), Failure> {
        self.recoveries += 1;
        let mut model = model.clone();
        if lost_power {
            model.visible.append(&mut model.earlier);
        }
        let disk = SimDisk::holding(media);
        if model.exists && !disk.exists(STORE) {
            return Err("the store is gone".into());
        }
        if disk.exists(STORE) && self.rng.u8(..8) == 0 {
            inspect_read_only(disk.media(), STORE, &model)?;
        }
        if model.retired_key > 0 && headers_with(&disk, model.retired_key) > 0 {
            return Err("the old key is still in a header".into());
        }
        let mut rig = Rig::new(disk, model);
        let durability =
            if self.rng.u8(..4) == 0 { Durability::Deferred } else { Durability::Durable };
        let opening = succeeded(rig.run(Handle::First, &Step::Open(durability)))?;
        let found = inspect(rig.store(Handle::First).unwrap(), &rig.model.visible)?;
        if *rig.model.keys.start() > 0 && headers_with(&rig.disk, *rig.model.keys.start()) < 2 {
            return Err("the key that has opened it is not in both headers".into());
        }
        let format = rig.store(Handle::First).unwrap().format().unwrap();
        if !rig.model.formats.contains(&format) {
            return Err(format!("it has format {format}, and not {:?}", rig.model.formats));
        }
        if format > *rig.model.formats.start() && u32::from(rig.disk.contents(STORE)[8]) < format {
            return Err("its header still lets older releases in".into());
        }
        // Kills are the more likely to leave a trap for a later power cut.
        let again_share = if lost_power { self.again_share } else { self.again_share * 4.0 };
        if self.depth + 1 == MAX_DEPTH || self.rng.f32() >= again_share {
            return Ok(());
        }
        rig.model.observe(found);
        if lost_power {
            rig.model.earlier.clear();
        }
        self.depth += 1;
        let result =
            self.crash_throughout(&opening).and_then(|()| self.carry_on(&mut rig, Handle::First));
        self.depth -= 1;
        result
    }

    /// Checks that the process can commit, and that a crash during that commit is safe as well.
    pub fn carry_on(&mut self, rig: &mut Rig, handle: Handle) -> Result<(), Failure> {
        let commit = succeeded(rig.run(handle, &self.probe()))?;
        self.crash_throughout(&commit)?;
        inspect(rig.store(handle).unwrap(), &rig.model.visible).map(drop)
    }

    /// A commit that takes some free pages, and leaves most of the tree as it is.
    pub fn probe(&mut self) -> Step {
        let mut value = vec![0; self.rng.usize(..9_000)];
        self.rng.fill(&mut value);
        let place = (b"probes"[..].into(), self.rng.u32(..).to_string().into_bytes().into());
        Step::Commit(vec![(place, Some(value.into()))])
    }

    /// A backup or a salvaged store is whole if it is there, and is there once acknowledged.
    fn check_copy(
        &mut self,
        trace: &Trace,
        media: &Media,
        acknowledged: bool,
    ) -> Result<(), Failure> {
        if !trace.makes_copy {
            return Ok(());
        }
        let disk = SimDisk::holding(media.after_power_cut(&mut self.rng));
        match disk.exists(COPY) {
            true => inspect_read_only(disk.media(), COPY, &trace.during),
            false if acknowledged => Err("the copy is gone".into()),
            false => Ok(()),
        }
    }
}

pub fn succeeded(trace: Trace) -> Result<Trace, Failure> {
    match &trace.result {
        Ok(()) => Ok(trace),
        Err(error) => Err(format!("{} failed: {error}", trace.name)),
    }
}

/// Fails unless the store verifies and holds one of `states`.
pub fn inspect(store: &Store, states: &[State]) -> Result<Records, Failure> {
    let damage = store.verify().map_err(|error| format!("verify failed: {error}"))?;
    if let Some(first) = damage.first() {
        return Err(format!("verify found damage in {} places: {}", damage.len(), first.detail));
    }
    let found = read_records(store).map_err(|error| format!("reading failed: {error}"))?;
    require_one_of(states.iter(), &found)?;
    Ok(found)
}

fn headers_with(disk: &SimDisk, key: u8) -> usize {
    let file = disk.contents(STORE);
    HEADER_OFFSETS.iter().filter_map(|offset| data_key(&file, *offset, key)).count()
}

fn inspect_read_only(media: Media, path: &str, model: &Model) -> Result<(), Failure> {
    let disk = SimDisk::holding(media);
    disk.make_read_only();
    let open = |key| with_key(disk.options(), key).cache_bytes(1 << 20).open(path);
    let store = open(*model.keys.start()).or_else(|_| open(*model.keys.end()));
    let found =
        store.map_err(|error| error.to_string()).and_then(|it| inspect(&it, &model.visible));
    found.map(drop).map_err(|failure| format!("{path} on read-only media: {failure}"))
}
