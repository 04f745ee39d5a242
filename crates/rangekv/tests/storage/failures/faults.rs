//! Each I/O call of each kind of step fails in turn, or kills its process. The step reports the
//! fault or does its whole job, the store stays usable, and no later power cut loses a commit that
//! was acknowledged before the fault or after it.

use fastrand::Rng;
use rangekv::{Durability, Error, StorageError};

use crate::crash::{
    COPY, Checker, Failure, Handle, Model, Rig, Step, StepKind, Workload, inspect, succeeded,
    with_key,
};
use crate::sim::{Call, Fault, Media, SimDisk};
use crate::support::{STORE, assert_sound, key, loaded_disk, seeds, value};

/// A step to strike, and the way to the state in which it runs.
struct Scenario {
    media: Media,
    model: Model,
    lead_in: Vec<(Handle, Step)>,
    step: Step,
}

/// Creation, closing, and every kind of step on a store that has some free pages. Every fourth
/// seed has an encrypted store.
fn scenarios(seed: u64) -> Vec<Scenario> {
    let is_encrypted = seed % 4 == 3;
    let seed = if is_encrypted { seed / 4 + 2 } else { seed - seed / 4 };
    let mut workload = Workload::new(seed);
    let model = if is_encrypted { Model::encrypted() } else { Model::in_format(workload.format) };
    let mut rig = Rig::new(SimDisk::default(), model);
    let creation = Scenario {
        media: rig.disk.media(),
        model: rig.model.clone(),
        lead_in: Vec::new(),
        step: workload.open(),
    };
    let history = [StepKind::Growth, StepKind::LargeValues, StepKind::Deletes]
        .map(|kind| workload.step(kind));
    for step in [&[Step::Open(Durability::Durable)], &history[..], &[Step::Close]].concat() {
        succeeded(rig.run(Handle::First, &step)).unwrap();
    }
    // With the two so far, these fill the slot's list for the second time.
    let mut lead_in = workload.visitors(6);
    lead_in.extend([Handle::First, Handle::Second].map(|handle| (handle, workload.open())));
    let (media, model, step) =
        (rig.disk.media(), rig.model.clone(), workload.step(StepKind::FewWrites));
    let longer_history = Scenario { media, model, lead_in, step };
    let steps = StepKind::ALL.map(|kind| workload.step(kind)).into_iter().chain([Step::Close]);
    let steps = steps.chain(std::iter::repeat_n(Step::Rekey, if is_encrypted { 12 } else { 0 }));
    let scenario = |step| {
        let mut lead_in = vec![
            (Handle::First, workload.open()),
            (Handle::Second, workload.open()),
            (workload.handle(), workload.step(StepKind::FewWrites)),
            (Handle::First, workload.step(StepKind::FewWrites)),
        ];
        if matches!(step, Step::Open(_)) {
            lead_in.push((Handle::First, Step::Close));
        }
        Scenario { media: rig.disk.media(), model: rig.model.clone(), lead_in, step }
    };
    let all: Vec<_> = steps.map(scenario).chain([creation, longer_history]).collect();
    let model = if is_encrypted { Model::encrypted() } else { Model::default() };
    all.into_iter().chain(logging_scenarios(seed, model)).collect()
}

/// Commits that make a log, append to it and fold it, and the other steps over a log that has writes.
fn logging_scenarios(seed: u64, model: Model) -> Vec<Scenario> {
    let (mut workload, mut rig) = (Workload::new(seed), Rig::new(SimDisk::default(), model));
    let (media, model) = (rig.disk.media(), rig.model.clone());
    let mut script = vec![(Handle::First, workload.open()), (Handle::Second, workload.open())];
    script.push((Handle::Second, workload.step(StepKind::Growth)));
    script.iter().for_each(|(handle, step)| drop(rig.run(*handle, step)));
    let scenario = |lead_in: &[(Handle, Step)], step| Scenario {
        media: media.clone(),
        model: model.clone(),
        lead_in: lead_in.to_vec(),
        step,
    };
    let (mut scenarios, mut checkpoints) = (Vec::new(), 0);
    // A commit that writes pages after the first few has made the log, or a step of a checkpoint.
    while checkpoints < 2 {
        let (step, before) = (workload.small_commit(), rig.disk.bytes_written());
        succeeded(rig.run(Handle::First, &step)).unwrap();
        let writes_pages = rig.disk.bytes_written() - before > 4096;
        checkpoints += u32::from(writes_pages && script.len() > 16);
        if (writes_pages && script.len() > 9) || script.len() == 15 {
            scenarios.push(scenario(&script, step.clone()));
        }
        script.push((Handle::First, step));
    }
    let mut lead_in = script[..20].to_vec();
    let others = [workload.step(StepKind::Growth), Step::Flush, Step::Compact, Step::Backup];
    scenarios.extend(others.map(|step| scenario(&lead_in, step)));
    lead_in.push((Handle::Second, Step::Close));
    scenarios.into_iter().chain([scenario(&lead_in, Step::Close)]).collect()
}

/// Returns `false` if the step makes no more than `calls` calls.
fn strike(scenario: &Scenario, fault: Fault, calls: u64, rng: &mut Rng) -> Result<bool, Failure> {
    let mut rig = Rig::new(SimDisk::holding(scenario.media.clone()), scenario.model.clone());
    for (handle, step) in &scenario.lead_in {
        succeeded(rig.run(*handle, step))?;
    }
    rig.disk.plan(fault, calls, rng.fork());
    let trace = rig.run(Handle::First, &scenario.step);
    let Some(call) = rig.disk.heal() else {
        return succeeded(trace).map(|_| false);
    };
    let context =
        |failure| format!("{fault:?} at call {calls}, a {call:?}, of {}: {failure}", trace.name);
    let mut checker = Checker::new(rng.u64(..), 0.0);
    checker.crash_after(&trace).map_err(context)?;
    if trace.makes_copy && rig.disk.exists(COPY) {
        assert_sound(&with_key(rig.disk.options(), *rig.model.keys.start()).open(COPY).unwrap());
    }
    // A lock that could not be released goes only with the handle.
    let usable = fault != Fault::Kill && call != Call::Unlock;
    commit_again(&mut rig, &mut checker, usable, rng).map_err(context)?;
    Ok(true)
}

/// Commits through the struck handle, the other process or a new one.
fn commit_again(
    rig: &mut Rig,
    checker: &mut Checker,
    usable: bool,
    rng: &mut Rng,
) -> Result<(), Failure> {
    if !usable || rng.u8(..3) == 0 {
        rig.run(Handle::First, &Step::Close);
    }
    let handle = if rng.u8(..3) == 0 { Handle::Second } else { Handle::First };
    let refuses = |store: &rangekv::Store| {
        matches!(store.write(), Err(Error::Storage(StorageError::Poisoned { .. })))
    };
    if rig.store(handle).is_none_or(refuses) {
        rig.run(handle, &Step::Close);
        succeeded(rig.run(handle, &Step::Open(Durability::Durable)))?;
    }
    let commit = succeeded(rig.run(handle, &checker.probe()))?;
    checker.crash_after(&commit)?;
    rig.model.observe(inspect(rig.store(handle).unwrap(), &rig.model.visible)?);
    let flush = succeeded(rig.run(handle, &Step::Flush))?;
    checker.crash_after(&flush)
}

fn strike_every_call(fault: Fault) {
    let mut faults = 0;
    for seed in seeds(4, 16) {
        for scenario in scenarios(seed) {
            let mut rng = Rng::with_seed(seed);
            for calls in 0.. {
                match strike(&scenario, fault, calls, &mut rng) {
                    Ok(true) => faults += 1,
                    Ok(false) => break,
                    Err(failure) => panic!("RANGEKV_SEED={seed}: {failure}"),
                }
            }
        }
    }
    println!("{faults} calls struck with {fault:?}");
    assert!(faults > 100);
}

#[test]
fn an_io_error_at_any_call_loses_no_acknowledged_commit() {
    strike_every_call(Fault::Io);
}

#[test]
fn a_full_disk_at_any_call_loses_no_acknowledged_commit() {
    strike_every_call(Fault::Full);
}

#[test]
fn a_kill_at_any_call_leaves_the_store_to_the_other_process() {
    strike_every_call(Fault::Kill);
}

/// Strikes each call of one commit. Calls `check` with the store if the call was a `wanted` one.
fn strike_commit(fault: Fault, wanted: Call, check: impl Fn(&SimDisk, rangekv::Store, Error)) {
    let media = loaded_disk(200).media();
    let mut checked = 0;
    for calls in 0.. {
        let disk = SimDisk::holding(media.clone());
        let store = disk.options().open(STORE).unwrap();
        disk.plan(fault, calls, Rng::with_seed(calls));
        let result = store.insert(key(7), vec![7; 20_000]);
        match (disk.heal(), result) {
            (None, result) => return assert!(result.is_ok() && checked > 0),
            (Some(call), Err(error)) if call == wanted => {
                check(&disk, store, error);
                checked += 1;
            }
            (Some(call), Ok(())) => assert_ne!(call, Call::Sync, "a failed sync went unreported"),
            _ => {}
        }
    }
}

#[test]
fn a_full_disk_is_named_and_writes_work_once_there_is_room() {
    strike_commit(Fault::Full, Call::Write, |disk, store, error| {
        let Error::Storage(StorageError::Io { source, .. }) = &error else { panic!("{error}") };
        assert_eq!(source.kind(), std::io::ErrorKind::StorageFull);
        assert!(error.to_string().contains(STORE), "{error}");
        drop(store);
        let store = disk.options().open(STORE).unwrap();
        let found = store.get(key(7)).unwrap().unwrap();
        assert!(*found == *value(7) || *found == [7; 20_000]);
        store.insert(key(8), "there is room").unwrap();
        assert_eq!(store.len().unwrap(), 200);
        assert_sound(&store);
    });
}

#[test]
fn after_a_failed_sync_the_handle_reads_but_refuses_to_write() {
    strike_commit(Fault::Io, Call::Sync, |_, store, _| {
        let refusal = store.insert("next", "commit").unwrap_err();
        assert!(matches!(refusal, Error::Storage(StorageError::Poisoned { .. })), "{refusal}");
        assert_eq!(*store.get(key(8)).unwrap().unwrap(), *value(8));
    });
}

#[test]
fn a_flush_secures_the_name_of_a_store_whose_creator_was_killed() {
    let killed_at = |calls| {
        let disk = SimDisk::default();
        disk.plan(Fault::Kill, calls, Rng::with_seed(0));
        disk.options().open(STORE).expect_err("creation did not sync the directory");
        (disk.heal() == Some(Call::SyncDirectory)).then(|| disk.media())
    };
    let disk = SimDisk::holding((0..).find_map(killed_at).unwrap());
    let store = disk.options().durability(Durability::Deferred).open(STORE).unwrap();
    store.insert("key", "value").unwrap();

    // That process is killed too, so the next one finds nothing left to flush.
    let disk = SimDisk::holding(disk.media());
    disk.options().open(STORE).unwrap().flush().unwrap();
    for seed in 0..20 {
        let disk = SimDisk::holding(disk.media().after_power_cut(&mut Rng::with_seed(seed)));
        assert!(disk.options().open(STORE).unwrap().contains_key("key").unwrap());
    }
}
