//! Runs a history on real stores, beside their models.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use rangekv::{Options, Report, RestoreOptions, Store, Version};

use super::disk::MemoryDisk;
use super::history::{Action, History, Kind, Plan, Step, horizon_of, time_of};
use super::link::{self, Ending};
use super::meeting::{Meeting, allowed_flows};
use super::model::{Contents, Model, Record};
use super::places::{Area, KEYS, PLACES, Places, TREES, key, place_of};
use super::rules::{Breach, Rule, Verdict};
use super::secrets;

/// How often each case came up.
pub type Seen = BTreeMap<&'static str, u64>;

struct Replica {
    store: Store,
    model: Model,
    backup: Option<Backup>,
}

#[derive(Clone)]
struct Backup {
    path: String,
    made_in: usize,
    model: Model,
}

/// What the same sync again must be.
#[derive(PartialEq, Eq)]
enum Next {
    Idle,
    /// One may yet bring the horizons that this has put off.
    IdleAfterOneMore,
    Unknown,
}

struct World<'a> {
    disk: MemoryDisk,
    options: Options,
    replicas: Vec<Replica>,
    /// The number of the present step.
    number: usize,
    /// Of each purge so far, with its step.
    horizons: Vec<(usize, u64)>,
    excuses_old: bool,
    seen: &'a mut Seen,
}

pub fn run(history: &History, excuses_old: bool, seen: &mut Seen) -> Verdict {
    let (disk, now) = (MemoryDisk::default(), Arc::new(AtomicU64::new(time_of(0))));
    let clock = now.clone();
    let options = (Options::new().disk(Arc::new(disk.clone())).cache_bytes(256 << 10))
        .clock(move || UNIX_EPOCH + Duration::from_micros(clock.load(Ordering::Relaxed)))
        .on_warning(|_| {});
    let (replicas, horizons) = Default::default();
    let mut world = World { disk, options, replicas, number: 0, horizons, excuses_old, seen };
    for (index, &kind) in history.kinds.iter().enumerate() {
        let replica = world.new_replica(&format!("first-{index}"), kind)?;
        world.replicas.push(replica);
    }
    history.steps.iter().try_for_each(|step| {
        world.number = step.number;
        now.store(time_of(step.number), Ordering::Relaxed);
        let in_step =
            |it: Breach| Breach { what: format!("step {}: {}", step.number, it.what), ..it };
        world.step(step).map_err(in_step)
    })
}

fn contents(store: &Store) -> rangekv::Result<Contents> {
    let (mut contents, snapshot) = ([None; PLACES], store.snapshot()?);
    for tree in TREES {
        for record in snapshot.open_tree(tree)?.records(..) {
            let record = record?;
            let value = record.value.map(|value| u16::from_be_bytes([value[0], value[1]]));
            contents[place_of(tree.as_bytes(), &record.key)] =
                Some(Record { version: record.version.as_micros(), value });
        }
    }
    Ok(contents)
}

impl World<'_> {
    fn new_replica(&self, path: &str, kind: Kind) -> rangekv::Result<Replica> {
        let format = if kind == Kind::Format3 { 3 } else { 2 };
        let store = self.options.clone().format(format).open(path)?;
        Ok(Replica { store, model: Model::new(kind), backup: None })
    }

    fn count(&mut self, case: &'static str, happened: bool) {
        *self.seen.entry(case).or_default() += u64::from(happened);
    }

    fn step(&mut self, &Step { number, replica: index, ref action }: &Step) -> Verdict {
        let path = format!("step-{number}");
        let Replica { store, model, backup } = &mut self.replicas[index];
        match *action {
            Action::Write { inserts, deletes } => self.write(index, inserts, deletes)?,
            Action::Purge { tree, before } => {
                self.purge(index, tree, horizon_of(number, before))?
            }
            Action::Sync(ref plan) => self.sync(index, plan)?,
            Action::Restore(area) => self.restore(index, area)?,
            Action::Evict(area) => {
                store.open_tree(TREES[area.tree.unwrap()])?.evict(area.bounds())?;
                self.note_eviction(index, area.places())?;
            }
            Action::DropTree => {
                store.drop_tree(TREES[1])?;
                model.release(Places::of_tree(1));
                self.note_eviction(index, Places::of_tree(1))?;
            }
            Action::Backup => {
                store.backup(&path)?;
                *backup = Some(Backup { path, made_in: number, model: model.clone() });
            }
            Action::SwapInBackup => {
                let Some(backup) = backup else { return Ok(()) };
                self.disk.copy(&backup.path, &path);
                (*store, *model) = (self.options.open(&path)?, backup.model.clone());
                self.count("backups swapped in", true);
            }
            Action::Renew => {
                let kind = model.kind;
                self.replicas[index] = self.new_replica(&path, kind)?;
            }
            Action::Upgrade => {
                let has_upgraded = store.upgrade()?;
                model.upgrade();
                let is_same = contents(store)? == model.records;
                Rule::Soundness.demand(is_same, || "the upgrade has changed records".into())?;
                self.count("upgrades", has_upgraded);
            }
        }
        Ok(())
    }

    fn write(&mut self, index: usize, inserts: Places, deletes: Places) -> Verdict {
        let Replica { store, model, .. } = &mut self.replicas[index];
        let mut txn = store.write()?;
        for place in inserts.or(deletes).iter() {
            let tree = txn.open_tree(TREES[place / KEYS])?;
            let serial = (self.number * PLACES + place) as u16;
            // Some values are large enough to be offered before they are sent.
            let value = serial.to_be_bytes().repeat(if serial.is_multiple_of(5) { 300 } else { 1 });
            match inserts.has(place) {
                true => tree.insert(key(place), value)?,
                false => tree.remove(key(place))?,
            }
        }
        txn.commit()?;
        let after = contents(store)?;
        let is_written = |place: usize| match inserts.or(deletes).has(place) {
            true => after[place].is_some_and(|it| it.is_live() == inserts.has(place)),
            false => after[place] == model.records[place],
        };
        Rule::Soundness.demand((0..PLACES).all(is_written), || "a write has gone wrong".into())?;
        model.observe(after);
        Ok(())
    }

    fn purge(&mut self, index: usize, tree: Option<usize>, horizon: u64) -> Verdict {
        let Replica { store, model, .. } = &mut self.replicas[index];
        let report = match tree {
            Some(tree) => {
                store.open_tree(TREES[tree])?.purge_and_report(Version::from_micros(horizon))?
            }
            None => store.purge_all_trees(Version::from_micros(horizon))?,
        };
        let (after, places) = (contents(store)?, Area { tree, ..Area::EVERYTHING }.places());
        let is_due = |it: Record| !it.is_live() && it.version < horizon;
        let due = places.and(Places::matching(|place| model.records[place].is_some_and(is_due)));
        let (gone, is_old) = (model.gone(&after), model.is_old());
        let is_right = |place: usize| match gone.has(place) {
            true => due.has(place),
            false if due.has(place) => model.pasts[place].has_forgotten,
            false => after[place] == model.records[place],
        };
        let [dropped, due] = [gone, due].map(|places| places.iter().count() as u64);
        let is_told = report.dropped == dropped && (is_old || report.kept == due - dropped);
        Rule::Soundness.demand((0..PLACES).all(is_right) && is_told, || {
            format!("a purge has dropped {gone:?} of {due} tombstones, and says {report:?}")
        })?;
        for tree in (0..TREES.len()).filter(|&it| tree.is_none_or(|tree| tree == it)) {
            model.purge(tree, self.number, horizon, gone, report.dropped_weakly == 0);
        }
        model.observe(after);
        self.horizons.push((self.number, horizon));
        self.count("purges that dropped weakly", report.dropped_weakly > 0);
        self.count("purges that kept tombstones", report.kept > 0);
        Ok(())
    }

    fn note_eviction(&mut self, index: usize, places: Places) -> Verdict {
        let Replica { store, model, .. } = &mut self.replicas[index];
        let after = contents(store)?;
        let is_right =
            |place: usize| after[place] == model.records[place].filter(|_| !places.has(place));
        Rule::Soundness
            .demand((0..PLACES).all(is_right), || "an eviction has gone wrong".into())?;
        let has_evicted = after != model.records;
        if has_evicted || model.is_old() {
            model.forget(places, &after);
        }
        model.observe(after);
        self.count("evictions", has_evicted);
        Ok(())
    }

    fn restore(&mut self, index: usize, area: Area) -> Verdict {
        let Replica { store, model, backup: Some(backup) } = &mut self.replicas[index] else {
            return Ok(());
        };
        let options = RestoreOptions::new().range(area.bounds());
        let options = area.tree.iter().fold(options, |it, &tree| it.trees([TREES[tree]]));
        let report = store.restore(&self.options.open(&backup.path)?, &options)?;
        let after = contents(store)?;
        for place in (0..PLACES).filter(|&place| after[place] != model.records[place]) {
            let (saved, past) = (backup.model.records[place], &backup.model.pasts[place]);
            let values = [saved, after[place]].map(|record| record.and_then(|it| it.value));
            Rule::Soundness.demand(area.places().has(place) && values[0] == values[1], || {
                format!("place {place}: a restore has written what the backup does not have")
            })?;
            let is_foreign = model.pasts[place].arrived_in > backup.made_in;
            let is_blind = saved.is_none() && !past.is_full() && is_foreign;
            Rule::DropsNeedFullReplica.demand(!is_blind || backup.model.is_old(), || {
                format!("place {place}: a restore has deleted what the backup could not have had")
            })?;
        }
        for place in (0..PLACES).filter(|&place| after[place] != model.records[place]) {
            model.pasts[place].arrived_in = 0;
        }
        model.observe(after);
        self.count("restores that deleted", report.deleted > 0);
        Ok(())
    }

    fn sync(&mut self, index: usize, plan: &Plan) -> Verdict {
        let (pair, mut plan) = ([index, plan.peer], plan.clone());
        let is_02 = pair.iter().any(|&it| self.replicas[it].model.kind == Kind::Release02);
        if is_02 {
            plan.scope.truncate(1);
            plan.asks_for_grants = false;
        }
        let protocol = if is_02 { 2 } else { 3 };
        let next = self.meet(pair, &plan, protocol, false)?;
        if plan.repeats && next != Next::Unknown {
            plan.cut_after_frames = None;
            if next == Next::IdleAfterOneMore {
                self.meet(pair, &plan, protocol, false)?;
            }
            self.meet(pair, &plan, protocol, true)?;
        }
        Ok(())
    }

    fn meet(
        &mut self,
        pair: [usize; 2],
        plan: &Plan,
        protocol: u8,
        is_idle: bool,
    ) -> Result<Next, Breach> {
        let stores = pair.map(|index| &self.replicas[index].store);
        let (ending, answers) = link::run(stores, plan, protocol)?;
        let meeting = Meeting {
            number: self.number,
            plan,
            protocol,
            receives: if let Ending::Denied = ending {
                Default::default()
            } else {
                allowed_flows(plan)
            },
            ending,
            before: pair.map(|index| &self.replicas[index].model),
            after: [contents(stores[0])?, contents(stores[1])?],
            excuses_old: self.excuses_old,
        };
        let outcomes = [0, 1].map(|side| meeting.outcome(side));
        meeting.check(&outcomes)?;
        if let Some(grants) = &plan.grants {
            secrets::check(&answers, grants, &outcomes[1], &self.horizons)?;
        }
        if is_idle {
            meeting.check_idle()?;
        }
        let next = match meeting.has_settled() {
            true if meeting.may_put_off_horizons() => Next::IdleAfterOneMore,
            true => Next::Idle,
            false => Next::Unknown,
        };
        cases(&meeting).into_iter().for_each(|(case, happened)| self.count(case, happened));
        self.count("idle syncs", is_idle);
        pair.into_iter().zip(outcomes).for_each(|(index, it)| self.replicas[index].model = it);
        Ok(next)
    }
}

fn cases(meeting: &Meeting<'_>) -> [(&'static str, bool); 13] {
    let (nothing, plan) = (Report::default(), meeting.plan);
    let (report, is_done) = (meeting.report().unwrap_or(&nothing), meeting.report().is_some());
    let has_moved = (0..2).any(|side| meeting.after[side] != meeting.before[side].records);
    let is_new = meeting.before.iter().all(|model| !model.is_old());
    [
        ("syncs", true),
        ("syncs cut after some progress", !is_done && has_moved),
        ("syncs denied", matches!(meeting.ending, Ending::Denied)),
        ("syncs of several ranges", plan.scope.len() > 1 && has_moved),
        ("syncs of what is granted", plan.asks_for_grants && has_moved),
        ("syncs with release 0.2", meeting.protocol < 3 && has_moved),
        ("syncs that held back", report.held_back > 0),
        ("syncs that advised a drop", report.held.iter().any(|held| held.can_drop)),
        ("syncs that kept", report.late_kept > 0),
        ("syncs that dropped in format 3", report.late_dropped > 0 && is_new),
        ("syncs that stranded", report.stranded > 0),
        ("hand-overs", report.evicted > 0),
        ("mirrors that removed", report.removed > 0),
    ]
}
