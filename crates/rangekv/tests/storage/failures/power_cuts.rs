//! The power is cut at every I/O call of seeded workloads. The store then opens, verifies, and holds
//! the last acknowledged commit or the one in flight.

use std::sync::Mutex;
use std::thread;

use rangekv::Durability;
use rangekv_tree::PAGE_BYTES;

use crate::crash::{
    COPY, Checker, Failure, Handle, Model, Rig, Step, StepKind, Workload, Writes, inspect,
    succeeded,
};
use crate::pages::{page_with, span};
use crate::sim::SimDisk;
use crate::support::{STORE, is_long_run, key, loaded_disk, replayed_seed, seeds};

/// How many crash points the run must pass, if it is to go on until then.
fn wanted_crash_points() -> Option<u64> {
    let set = std::env::var("RANGEKV_CRASH_POINTS").ok();
    let set = set.map(|count| count.parse().expect("RANGEKV_CRASH_POINTS is a number"));
    set.or(is_long_run().then_some(100_000)).filter(|_| replayed_seed().is_none())
}

fn run_workload(seed: u64, disk: SimDisk) -> Result<Checker, Failure> {
    let mut workload = Workload::new(seed);
    run_script(seed, Rig::new(disk, Model::in_format(workload.format)), workload.script())
}

fn run_script(seed: u64, mut rig: Rig, script: Vec<(Handle, Step)>) -> Result<Checker, Failure> {
    let mut checker = Checker::new(seed, 0.012);
    for (index, (handle, step)) in script.into_iter().enumerate() {
        let context = |failure| format!("RANGEKV_SEED={seed}, step {index}: {failure}");
        let trace = succeeded(rig.run(handle, &step)).map_err(context)?;
        checker.crash_throughout(&trace).map_err(context)?;
        rig.check_snapshots().map_err(context)?;
        for store in
            [Handle::First, Handle::Second].into_iter().filter_map(|handle| rig.store(handle))
        {
            inspect(store, &rig.model.visible).map_err(context)?;
        }
    }
    Ok(checker)
}

fn run_logging_workload(seed: u64, disk: SimDisk) -> Result<Checker, Failure> {
    run_script(seed, Rig::new(disk, Model::default()), Workload::new(seed).logging_script())
}

#[test]
fn no_power_cut_loses_an_acknowledged_commit() {
    run_seeds(run_workload);
}

#[test]
fn no_power_cut_loses_a_logged_commit() {
    run_seeds(run_logging_workload);
}

#[test]
fn no_power_cut_loses_a_commit_or_the_key_of_an_encrypted_store() {
    run_seeds(|seed, disk| {
        let mut workload = Workload::new(seed / 2);
        let script = if seed % 2 == 0 { workload.script() } else { workload.logging_script() };
        run_script(seed, Rig::new(disk, Model::encrypted()), workload.with_rekeys(script))
    });
}

/// One change follows another, after durable commits, deferred ones and none.
#[test]
fn a_rekey_survives_power_cuts() {
    for seed in seeds(24, 240) {
        let mut workload = Workload::new(seed);
        let mut script = vec![(Handle::First, workload.open()), (Handle::Second, workload.open())];
        let mut steps = Vec::from_iter((0..seed % 4).map(|_| workload.step(StepKind::FewWrites)));
        steps.extend([Step::Rekey, Step::Rekey, Step::Backup]);
        script.extend(steps.into_iter().map(|step| (workload.handle(), step)));
        run_script(seed, Rig::new(SimDisk::default(), Model::encrypted()), script).unwrap();
    }
}

fn run_seeds(run_workload: fn(u64, SimDisk) -> Result<Checker, Failure>) {
    let wanted = wanted_crash_points();
    // The seeds to come, and the workloads, crash points and recoveries so far.
    let run = Mutex::new((if wanted.is_some() { 0..u64::MAX } else { seeds(6, 6) }, [0; 3]));
    let next_seed = || {
        let (seeds, [_, crash_points, _]) = &mut *run.lock().unwrap();
        seeds.next().filter(|_| wanted.is_none_or(|wanted| *crash_points < wanted))
    };
    let work = || {
        while let Some(seed) = next_seed() {
            let checked = run_workload(seed, SimDisk::default());
            // A failure poisons the lock, which ends the other threads.
            let (_, counts) = &mut *run.lock().unwrap();
            let Checker { crash_points, recoveries, .. } = checked.unwrap();
            *counts = [counts[0] + 1, counts[1] + crash_points, counts[2] + recoveries];
        }
    };
    let threads = wanted.and_then(|_| thread::available_parallelism().ok()).map_or(1, usize::from);
    thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let (_, [workloads, crash_points, recoveries]) = run.into_inner().unwrap();
    println!("{workloads} workloads, {crash_points} crash points, {recoveries} recoveries");
}

/// The simulator's own test: it must notice what it exists to notice.
#[test]
fn a_disk_that_ignores_syncs_is_caught() {
    for seed in 0..3 {
        let disk = SimDisk::default();
        drop(disk.options().format(Workload::new(seed).format).open(STORE).unwrap());
        disk.ignore_syncs();
        let failure = run_workload(seed, disk).err().expect("the lost syncs went unnoticed");
        assert!(failure.contains("power cut") || failure.contains(COPY), "{failure}");
    }
}

#[test]
fn a_power_cut_during_creation_leaves_no_store_or_an_empty_one() {
    let models = |seed| [Model::in_format(Workload::new(seed).format), Model::encrypted()];
    for (seed, model) in seeds(20, 200).flat_map(|seed| models(seed).map(|model| (seed, model))) {
        let mut rig = Rig::new(SimDisk::default(), model);
        let mut creation =
            succeeded(rig.run(Handle::First, &Step::Open(Durability::Durable))).unwrap();
        assert!(creation.moments.len() >= 3, "creation writes, syncs and names the file");
        creation.after.exists = true;
        Checker::new(seed, 0.1).crash_throughout(&creation).unwrap();
    }
}

#[test]
fn closing_a_deferred_store_flushes_it() {
    for seed in seeds(6, 60) {
        let mut workload = Workload::new(seed);
        let mut rig = Rig::default();
        for step in [Step::Open(Durability::Deferred), workload.step(StepKind::Growth)] {
            succeeded(rig.run(Handle::First, &step)).unwrap();
        }
        let mut closing = rig.run(Handle::First, &Step::Close);
        closing.after.earlier.clear();
        Checker::new(seed, 0.0).crash_after(&closing).unwrap();
    }
}

/// Writes to the default tree of values of this size, or deletes.
fn writes(numbers: impl Iterator<Item = u32>, value_bytes: Option<usize>) -> Writes {
    let write = |number| {
        let value = value_bytes.map(|bytes| vec![number as u8 | 1; bytes].into());
        ((Vec::new().into(), key(number).into()), value)
    };
    numbers.map(write).collect()
}

fn commit(numbers: impl Iterator<Item = u32>, value_bytes: Option<usize>) -> Step {
    Step::Commit(writes(numbers, value_bytes))
}

/// A commit of more than 16 MiB syncs its pages before its slot, and recovery then trusts them.
#[test]
fn a_very_large_commit_survives_power_cuts() {
    for seed in seeds(1, 12) {
        let steps = [Workload::new(seed).open(), commit(0..1, Some(17 << 20)), commit(0..1, None)];
        run_script(seed, Rig::default(), steps.map(|step| (Handle::First, step)).into()).unwrap();
    }
}

/// With more processes than the root slot can name, the history moves to pages of its own.
#[test]
fn a_long_history_survives_power_cuts() {
    for seed in seeds(24, 240) {
        let mut workload = Workload::new(seed);
        let mut script = workload.visitors(9);
        script.extend([workload.open(), Step::Compact].map(|step| (Handle::First, step)));
        run_script(seed, Rig::default(), script).unwrap();
    }
}

/// It follows durable commits, deferred ones and none, and comes on a full disk too.
#[test]
fn an_upgrade_survives_power_cuts() {
    for (seed, format) in seeds(6, 120).flat_map(|seed| [(seed, 1), (seed, 2)]) {
        let mut workload = Workload::new(seed);
        let mut script = vec![(Handle::First, workload.open()), (Handle::Second, workload.open())];
        let upgrade = [Step::Upgrade, Step::OnFullDisk(Step::Upgrade.into())];
        let mut steps = Vec::from_iter((0..seed % 5).map(|_| workload.step(StepKind::FewWrites)));
        steps.extend([upgrade[seed as usize % 2].clone(), workload.step(StepKind::FewWrites)]);
        script.extend(steps.into_iter().map(|step| (workload.handle(), step)));
        run_script(seed, Rig::new(SimDisk::default(), Model::in_format(format)), script).unwrap();
    }
}

/// With hundreds of free runs, their list outgrows the root slot and moves to pages of its own.
#[test]
fn a_fragmented_file_survives_power_cuts() {
    for seed in seeds(1, 12) {
        let mut workload = Workload::new(seed);
        let mut rig = Rig::default();
        let opening = [Handle::First, Handle::Second].map(|handle| (handle, workload.open()));
        for (handle, step) in
            opening.into_iter().chain([(Handle::First, commit(0..800, Some(2_000)))])
        {
            succeeded(rig.run(handle, &step)).unwrap();
        }
        let mut script = vec![(Handle::First, commit((0..800).step_by(2), None))];
        script.extend(
            [StepKind::FewWrites, StepKind::Flush]
                .map(|kind| (workload.handle(), workload.step(kind))),
        );
        run_script(seed, rig, script).unwrap();
    }
}

/// The deferred commit frees the file's tail, which the durable one still counts as its own.
#[test]
fn a_rollback_after_a_deferred_commit_keeps_the_durable_commit_whole() {
    for seed in seeds(20, 200) {
        let mut rig = Rig::default();
        // The first value leaves room for the later commits' pages, so the second is the tail.
        let steps = [
            Step::Open(Durability::Durable),
            commit(0..1, Some(50_000)),
            commit(1..2, Some(100_000)),
            commit(0..1, None),
            commit(0..1, None),
            commit(1..2, None),
            Step::Open(Durability::Deferred),
            commit(0..1, None),
        ];
        for step in steps {
            succeeded(rig.run(Handle::First, &step)).unwrap();
        }
        let rollback = Step::RollBack(writes(0..1, Some(1 << 20)));
        run_script(seed, rig, vec![(Handle::First, rollback)]).unwrap();
    }
}

/// A deferred commit replaces all that the log held at the last flush, which still needs those records.
#[test]
fn deferred_commits_do_not_overwrite_the_records_of_the_last_durable_one() {
    for seed in seeds(2, 20) {
        let small = |number| commit(number..number + 1, Some(900));
        let mut steps = vec![Step::Open(Durability::Deferred)];
        steps.extend((0..28).map(small).chain([Step::Flush, commit(0..28, Some(2_000))]));
        steps.extend((0..40).map(|number| small(number % 3)));
        let script = steps.into_iter().map(|step| (Handle::First, step));
        run_script(seed, Rig::default(), script.collect()).unwrap();
    }
}

/// Later writes can put a torn commit's missing page in place, as a retry of it would.
#[test]
fn a_torn_commit_that_recovery_passed_over_never_comes_back() {
    let disk = loaded_disk(10);
    let marks = 2 * PAGE_BYTES - 32..2 * PAGE_BYTES + 32;
    let old_marks = disk.contents(STORE)[marks.clone()].to_vec();
    disk.options().open(STORE).unwrap().insert("key", "torn").unwrap();
    let whole = disk.contents(STORE);
    let leaf = span(page_with(&whole, b"torn"));
    disk.overwrite(STORE, marks.start, &old_marks);
    for page in [&[0; PAGE_BYTES], &whole[leaf.clone()]] {
        disk.overwrite(STORE, leaf.start, page);
        assert_eq!(disk.options().open(STORE).unwrap().get("key").unwrap(), None);
    }
}
