//! A hub with a check and three partial replicas write documents and plain records, sync and follow in
//! every way, hand over, purge, and read their feeds. Each store is held to the model after every step.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use rangekv::{
    AnswerOptions, Direction, Error, Fingerprint, HoldReason, IncomingWrite, Rejected, Report,
    Rights, Store, SyncOptions,
};
use serde_json::{Value, json};

use super::model::{Action, Heard, any_action};
use super::support::{Time, link, seeds, sync_while};

const TREES: [&str; 2] = ["orders", "plain"];
const KEYS: [&str; 6] = ["a/0", "a/1", "a/2", "b/0", "b/1", "b/2"];
const PLACES: usize = TREES.len() * KEYS.len();
/// Of the hub, and of each device.
const PREFIXES: [&str; 4] = ["", "", "a/", "b/"];
const HUB: usize = 0;

fn name(place: usize) -> (&'static str, &'static str) {
    (TREES[place / KEYS.len()], KEYS[place % KEYS.len()])
}

fn place_of(tree: &[u8], key: &[u8]) -> usize {
    (0..PLACES).find(|&it| (name(it).0.as_bytes(), name(it).1.as_bytes()) == (tree, key)).unwrap()
}

fn scope(replica: usize) -> impl Iterator<Item = usize> {
    (0..PLACES).filter(move |&place| name(place).1.starts_with(PREFIXES[replica]))
}

/// The hub's rule. A merge can break it where neither side did.
fn is_refused(place: usize, old: &Option<Value>, new: &Option<Value>) -> bool {
    match new {
        Some(new) => new.get("bad").is_some() || (new["a"].is_array() && new["b"].is_array()),
        None => old.is_some() && name(place).1.ends_with('0'),
    }
}

struct Replica {
    store: Store,
    heard: Vec<Heard>,
    /// The records that the hub may have refused, and those that it must not be sent again.
    doubtful: Vec<(usize, Fingerprint)>,
    remembered: Vec<(usize, Fingerprint)>,
    /// The consumer of its feed, and whether that may have to start again.
    copy: (Option<String>, BTreeMap<usize, Value>),
    may_be_stale: bool,
}

impl Replica {
    fn prints(&self) -> Vec<Fingerprint> {
        let snapshot = self.store.snapshot().unwrap();
        let print = |(tree, key)| snapshot.open_tree(tree).unwrap().fingerprint(key..=key).unwrap();
        (0..PLACES).map(name).map(print).collect()
    }

    fn shown(&self, place: usize) -> Option<Value> {
        let json = self.store.open_tree(name(place).0).unwrap().get(name(place).1).unwrap();
        json.map(|json| serde_json::from_slice(&json).unwrap())
    }

    /// Says whether it had to start again.
    fn read_feed(&mut self) -> bool {
        let (changes, is_stale) = match self.store.changes(self.copy.0.as_deref()) {
            Err(Error::StaleCursor { .. }) if self.may_be_stale => {
                (self.store.changes(None).unwrap(), true)
            }
            changes => (changes.unwrap(), false),
        };
        self.copy.1.retain(|_, _| !is_stale);
        (self.copy.0, self.may_be_stale) = (Some(changes.cursor().to_owned()), false);
        for change in changes.map(Result::unwrap) {
            let place = place_of(&change.tree, &change.key);
            match change.value {
                Some(json) => self.copy.1.insert(place, serde_json::from_slice(&json).unwrap()),
                None => self.copy.1.remove(&place),
            };
        }
        (0..PLACES).for_each(|it| {
            assert_eq!(self.copy.1.get(&it), self.shown(it).as_ref(), "the feed has skipped")
        });
        assert_eq!(self.store.changes(self.copy.0.as_deref()).unwrap().count(), 0);
        is_stale
    }
}

#[derive(Clone, Copy, Debug)]
struct Plan {
    device: usize,
    atomic: bool,
    rejected: Rejected,
    hands_over: bool,
}

enum Outcome {
    Cut,
    Finished(Box<Report>),
    /// With how many records it has reported as held back.
    Followed(u64),
}

struct World<'a> {
    rng: Rng,
    time: Time,
    step: usize,
    replicas: Vec<Replica>,
    answer: AnswerOptions,
    /// The places that the check has been shown.
    checked: Arc<Mutex<BTreeSet<usize>>>,
    seen: &'a mut BTreeMap<&'static str, u64>,
}

#[test]
fn documents_rejections_and_atomic_syncs_keep_to_the_model() {
    let (seeds, mut seen) = (seeds(300), BTreeMap::new());
    for seed in seeds.clone() {
        println!("RANGEKV_SEED={seed}");
        let mut world = World::new(seed, &mut seen);
        (0..40).for_each(|_| world.act());
        world.settle();
    }
    println!("{seen:#?}");
    assert!(
        seeds.count() == 1 || seen.values().all(|&count| count > 0),
        "the histories missed a case"
    );
}

impl<'a> World<'a> {
    fn new(seed: u64, seen: &'a mut BTreeMap<&'static str, u64>) -> Self {
        let (time, checked) = (Time::new(), Arc::new(Mutex::new(BTreeSet::new())));
        let replica = |_| Replica {
            store: time.store(),
            heard: vec![Heard::default(); PLACES],
            doubtful: Vec::new(),
            remembered: Vec::new(),
            copy: Default::default(),
            may_be_stale: false,
        };
        let (replicas, log) = (PREFIXES.map(replica).into(), checked.clone());
        let answer = AnswerOptions::new().check(move |write: &IncomingWrite<'_>| {
            let [old, new] = [write.old, write.value]
                .map(|it| it.map(|json| serde_json::from_slice(json).unwrap()));
            let place = place_of(write.tree, write.key);
            log.lock().unwrap().insert(place);
            if is_refused(place, &old, &new) { Err("no".into()) } else { Ok(()) }
        });
        Self { rng: Rng::with_seed(seed), time, step: 0, replicas, answer, checked, seen }
    }

    fn count(&mut self, case: &'static str, happened: bool) {
        *self.seen.entry(case).or_default() += u64::from(happened);
    }

    fn act(&mut self) {
        let (replica, device) =
            (self.rng.usize(..PREFIXES.len()), self.rng.usize(1..PREFIXES.len()));
        let rejected = [Rejected::Hold, Rejected::Hold, Rejected::Retry, Rejected::Revert]
            [self.rng.usize(..4)];
        let plan = Plan { device, atomic: self.rng.bool(), rejected, hands_over: false };
        let cut = (self.rng.u8(..4) == 0).then(|| self.rng.usize(1..16));
        match self.rng.u8(..100) {
            0..42 => self.write(replica),
            42..72 => self.sync(plan, cut),
            72..77 => self.sync(Plan { hands_over: true, rejected: Rejected::Hold, ..plan }, cut),
            77..85 => self.follow(plan),
            85..88 => self.purge(replica),
            _ => {
                let is_stale = self.replicas[replica].read_feed();
                self.count("feeds that started again", is_stale);
            }
        }
    }

    fn write(&mut self, replica: usize) {
        let (rng, Replica { store, heard, .. }) = (&mut self.rng, &mut self.replicas[replica]);
        let places = Vec::from_iter(scope(replica).filter(|_| rng.u8(..4) == 0));
        let mut txn = store.write().unwrap();
        self.step += 1;
        self.time.tick();
        for place in places {
            let (mut action, (tree, key), old) =
                (any_action(rng), name(place), heard[place].shown());
            if let Action::Assign(value) | Action::Patch(value) = &mut action {
                // Some are long enough to be offered first, or to travel by a stream.
                let bytes = [0, 0, 0, 0, 0, 0, 400, 3000, 70_000][rng.usize(..9)];
                value["text"] = json!("x".repeat(bytes) + &self.step.to_string());
                (replica != HUB && rng.u8(..8) == 0).then(|| value["bad"] = json!(true));
            }
            let mut next = heard[place].clone();
            match (&action, tree) {
                (Action::Assign(value) | Action::Patch(value), "plain") => {
                    next.replace(self.step, Some(value.clone()))
                }
                _ => next.edit(self.step, &action),
            }
            if replica == HUB && is_refused(place, &old, &next.shown()) {
                continue;
            }
            match (&action, tree) {
                (Action::Delete, "plain") => txn.open_tree(tree).unwrap().remove(key),
                (Action::Assign(it) | Action::Patch(it), "plain") => {
                    txn.open_tree(tree).unwrap().insert(key, it.to_string())
                }
                (Action::Delete, _) => txn.open_documents(tree).unwrap().remove(key),
                (Action::Assign(document), _) => {
                    txn.open_documents(tree).unwrap().insert(key, document)
                }
                (Action::Patch(patch), _) => txn.open_documents(tree).unwrap().patch(key, patch),
            }
            .unwrap();
            heard[place] = next;
        }
        txn.commit().unwrap();
    }

    fn options(&mut self, plan: Plan) -> (SyncOptions, AnswerOptions) {
        let prefix = PREFIXES[plan.device];
        let options = SyncOptions::new().prefix(prefix).atomic(plan.atomic).rejected(plan.rejected);
        let options = options.offer_protocol(3).threshold([1, 96][self.rng.usize(..2)]);
        let options = match plan.hands_over {
            true => options.direction(Direction::Push).evict(true),
            false => options.seed(self.rng.u64(..)),
        };
        (
            options,
            self.answer
                .clone()
                .rights(Rights::new().read_every_tree(prefix).write_every_tree(prefix)),
        )
    }

    fn sync(&mut self, plan: Plan, cut: Option<usize>) {
        let (options, answer) = self.options(plan);
        self.meet(plan, |device, hub| {
            let report =
                sync_while((device, &options), (hub, &answer), |frame| Some(frame) != cut).unwrap();
            report.map_or(Outcome::Cut, |report| Outcome::Finished(report.into()))
        });
    }

    fn follow(&mut self, plan: Plan) {
        let (options, answer) = self.options(plan);
        let mut pair =
            link(&self.replicas[plan.device].store, &options, &self.replicas[HUB].store, &answer);
        let mut held_back = 0;
        for round in 0..4 {
            for replica in [HUB, plan.device] {
                (round > 0 && self.rng.bool()).then(|| self.write(replica));
            }
            self.meet(plan, |_, _| {
                pair.run();
                held_back += pair.ours.take_report().held_back;
                Outcome::Followed(held_back)
            });
        }
    }

    /// Every device gives up what the hub refuses, until all are equal.
    fn settle(&mut self) {
        for device in (1..PREFIXES.len()).cycle().take(9) {
            self.sync(
                Plan { device, atomic: false, rejected: Rejected::Revert, hands_over: false },
                None,
            );
        }
        for (device, replica) in self.replicas.iter().enumerate() {
            scope(device).for_each(|it| {
                assert_eq!(replica.shown(it), self.replicas[HUB].shown(it), "they differ")
            });
        }
    }

    fn purge(&mut self, replica: usize) {
        self.settle();
        let report = self.replicas[replica].store.purge_all_trees(self.time.tick()).unwrap();
        self.count("purges", report.dropped > 0);
        self.replicas[replica].may_be_stale = true;
    }

    /// Has `run` sync, learns from the two stores' fingerprints what has moved, and judges that.
    fn meet(&mut self, plan: Plan, run: impl FnOnce(&Store, &Store) -> Outcome) {
        let [hub, device] = self.replicas.get_disjoint_mut([HUB, plan.device]).unwrap();
        let (before, nothing) =
            ([device.prints(), hub.prints()], self.time.store().fingerprint(..).unwrap());
        self.checked.lock().unwrap().clear();
        let outcome = run(&device.store, &hub.store);
        let (after, checked) =
            ([device.prints(), hub.prints()], self.checked.lock().unwrap().clone());
        let has_changed = |side: usize, place: usize| before[side][place] != after[side][place];
        let (is_over, reverts) =
            (!matches!(outcome, Outcome::Cut), plan.rejected == Rejected::Revert);
        let old = [device.heard.clone(), hub.heard.clone()];
        let merged = Vec::from_iter((0..PLACES).map(|it| old[0][it].and(&old[1][it])));
        let is_due = |side: usize, place: usize| merged[place].shown() != old[side][place].shown();
        let refused = Vec::from_iter(
            scope(plan.device)
                .filter(|&it| is_refused(it, &old[1][it].shown(), &merged[it].shown())),
        );
        let is_doubtful = |place: usize| {
            !reverts
                && plan.rejected != Rejected::Retry
                && device.doubtful.contains(&(place, before[0][place]))
        };
        let may_stay = Vec::from_iter(
            scope(plan.device).filter(|&it| refused.contains(&it) || is_doubtful(it)),
        );
        let changed =
            [0, 1].map(|side| Vec::from_iter((0..PLACES).filter(|&it| has_changed(side, it))));
        let context =
            format!("step {}, {plan:?}, refused {refused:?}, changed {changed:?}", self.step);
        println!("{context}, followed: {}", matches!(outcome, Outcome::Followed(_)));

        for place in 0..PLACES {
            let is_inside = scope(plan.device).any(|it| it == place);
            assert!(
                is_inside || !(has_changed(0, place) || has_changed(1, place)),
                "{context}: {place} is out of scope"
            );
            assert!(
                !has_changed(1, place) || checked.contains(&place),
                "{context}: {place} went round the check"
            );
            assert!(
                !has_changed(1, place) || !refused.contains(&place),
                "{context}: {place} got in"
            );
            if has_changed(1, place) {
                hub.heard[place] = merged[place].clone();
            }
            if !has_changed(0, place) {
                continue;
            }
            let is_reverted =
                reverts && after[0][place] == after[1][place] && !has_changed(1, place);
            let is_gone = after[0][place] == nothing;
            if plan.hands_over {
                assert!(
                    is_gone && hub.heard[place].shown() == merged[place].shown(),
                    "{context}: {place} is lost"
                );
                device.heard[place] = Heard::default();
            } else if is_reverted || (reverts && is_gone && hub.shown(place).is_none()) {
                let is_allowed = !is_due(1, place)
                    || refused.contains(&place)
                    || (plan.atomic && !refused.is_empty());
                assert!(is_allowed, "{context}: {place} was reverted for nothing");
                device.heard[place] = hub.heard[place].clone();
            } else {
                device.heard[place] = merged[place].clone();
            }
            device.may_be_stale |= is_gone;
        }
        for replica in [&*hub, &*device] {
            (0..PLACES).for_each(|it| {
                assert_eq!(replica.shown(it), replica.heard[it].shown(), "{context}: place {it}")
            });
        }

        let lacks = |side: usize| {
            Vec::from_iter(
                scope(plan.device).filter(|&it| is_due(side, it) && !has_changed(side, it)),
            )
        };
        let has_taken = |side: usize| (0..PLACES).any(|it| has_changed(side, it));
        assert!(
            !plan.atomic || !has_taken(1) || lacks(1).is_empty(),
            "{context}: the hub has a part"
        );
        if plan.atomic && !reverts {
            let is_whole = if plan.hands_over { lacks(1).is_empty() } else { lacks(0).is_empty() };
            assert!(!has_taken(0) || is_whole, "{context}: the device has taken or evicted a part");
        }
        // A sync that fills a device may have to leave a revert to the next. It then reports the record.
        let is_put_off = matches!(&outcome, Outcome::Finished(report) if report.held_back > 0)
            || matches!(outcome, Outcome::Followed(1..));
        if is_over && reverts && !is_put_off {
            scope(plan.device).for_each(|it| {
                assert_eq!(device.shown(it), hub.shown(it), "{context}: place {it}")
            });
        } else if is_over && !reverts {
            let is_excused =
                |place: &usize| may_stay.contains(place) || (plan.atomic && !may_stay.is_empty());
            assert!(lacks(1).iter().all(is_excused), "{context}: the hub lacks {:?}", lacks(1));
            assert!(
                plan.hands_over || lacks(0).is_empty(),
                "{context}: the device lacks {:?}",
                lacks(0)
            );
        }
        let was_refused = |place: &usize| device.remembered.contains(&(*place, before[0][*place]));
        let is_sent_again = checked.iter().any(|it| was_refused(it) && !has_changed(0, *it));
        assert!(
            plan.rejected != Rejected::Hold || !is_sent_again,
            "{context}: a refused record was sent again"
        );
        let has_withheld = plan.rejected == Rejected::Hold && refused.iter().any(was_refused);

        device
            .remembered
            .retain(|(place, _)| plan.rejected == Rejected::Hold && !has_changed(0, *place));
        device.doubtful.extend(may_stay.iter().map(|&it| (it, after[0][it])));
        let mut report = Report::default();
        if let Outcome::Finished(finished) = outcome {
            report = *finished;
            let held = Vec::from_iter(report.held.iter().map(|it| place_of(&it.tree, &it.key)));
            assert!(
                report.held.iter().all(|it| it.reason == HoldReason::Rejected),
                "{context}: {:?}",
                report.held
            );
            assert!(
                held.iter().all(|it| may_stay.contains(it)),
                "{context}: {held:?} are held for nothing"
            );
            let is_told =
                refused.iter().all(|it| held.contains(it)) || (plan.atomic && !held.is_empty());
            assert!(reverts || is_told, "{context}: only {held:?} are reported");
            device.remembered.extend(
                held.into_iter().filter(|&it| !has_changed(0, it)).map(|it| (it, after[0][it])),
            );
        }

        self.count("rejections", report.held_back > 0);
        self.count("rejections that were not sent again", has_withheld);
        self.count("reverts", report.reverted > 0);
        self.count("reverts of a whole", report.reverted > refused.len() as u64);
        self.count(
            "wholes refused",
            plan.atomic && !may_stay.is_empty() && lacks(1).len() > may_stay.len(),
        );
        self.count(
            "atomic syncs cut between the two commits",
            plan.atomic && !is_over && has_taken(1),
        );
        self.count("atomic hand-overs", plan.atomic && report.evicted > 0);
        self.count(
            "documents that merged",
            (0..KEYS.len()).any(|it| is_due(0, it) && is_due(1, it) && has_changed(1, it)),
        );
    }
}
