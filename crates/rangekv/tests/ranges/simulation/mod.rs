//! A hub and a few partial replicas write, purge, forget, widen and narrow, and sync in every way.
//! Each step is held to a model of what the history shows. A history that fails is shrunk.

mod crowd;
mod disk;
mod history;
mod link;
mod meeting;
mod model;
mod places;
mod rules;
mod secrets;
mod world;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use history::{Action, History, Kind, Plan};
use rules::{Breach, Rule, Verdict};
use world::Seen;

#[test]
fn partial_replicas_keep_the_rules() {
    let (seeds, threads) = (seeds(), std::thread::available_parallelism().map_or(1, usize::from));
    let share = |thread| {
        let (mut seen, mut failed) = (Seen::new(), Vec::new());
        for seed in seeds.clone().skip(thread).step_by(threads) {
            let verdict = run(&History::random(seed), true, &mut seen);
            failed.extend(verdict.err().map(|breach| (seed, breach)));
        }
        (seen, failed)
    };
    let (mut seen, mut failed) = (Seen::new(), Vec::new());
    std::thread::scope(|scope| {
        let shares: Vec<_> = (0..threads).map(|it| scope.spawn(move || share(it))).collect();
        for (counts, breaches) in shares.into_iter().map(|share| share.join().unwrap()) {
            counts.into_iter().for_each(|(case, count)| *seen.entry(case).or_default() += count);
            failed.extend(breaches);
        }
    });
    println!("{} histories: {seen:#?}", seeds.end - seeds.start);
    print_breaches(&failed);
    assert!(failed.is_empty(), "{} histories break a rule", failed.len());
    if seeds.end - seeds.start > 1 {
        assert!(seen.values().all(|&count| count > 0), "the histories missed a case");
    }
}

/// The same histories on release 0.2, which is let off nothing.
#[test]
fn whole_tree_horizons_break_the_rules() {
    let mut unbroken = BTreeSet::from(["was dropped by a horizon", "the two differ"]);
    for seed in 0..2000 {
        let mut history = History::random(seed);
        history.kinds.fill(Kind::Release02);
        history.steps.retain(|step| !matches!(step.action, Action::Upgrade));
        if let Err(breach) = run(&history, false, &mut Seen::new()) {
            unbroken.retain(|what| !breach.what.contains(what));
        }
        if unbroken.is_empty() {
            break;
        }
    }
    assert!(unbroken.is_empty(), "no history showed {unbroken:?}");
}

/// `RANGEKV_SEED` alone if it is set. Otherwise `RANGEKV_HISTORIES` seeds, or those of a long or a quick run.
fn seeds() -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let usual = if std::env::var_os("RANGEKV_LONG").is_some() { 100_000 } else { 2000 };
    number("RANGEKV_SEED").map_or(0..number("RANGEKV_HISTORIES").unwrap_or(usual), |it| it..it + 1)
}

fn run(history: &History, excuses_old: bool, seen: &mut Seen) -> Verdict {
    catch_unwind(AssertUnwindSafe(|| world::run(history, excuses_old, seen)))
        .unwrap_or_else(|_| Err(Breach { rule: Rule::Soundness, what: "a panic".into() }))
}

/// Shows the shortest few of each kind.
fn print_breaches(failed: &[(u64, Breach)]) {
    let mut kinds = BTreeMap::<_, Vec<_>>::new();
    failed.iter().for_each(|(seed, breach)| kinds.entry(gist(breach)).or_default().push(*seed));
    for (gist, seeds) in kinds {
        println!("\n{} histories break {gist:?}", seeds.len());
        let mut shrunk: Vec<_> = seeds
            .iter()
            .take(12)
            .map(|&seed| (seed, shrink(History::random(seed), &gist)))
            .collect();
        shrunk.sort_by_key(|(_, history)| history.steps.len());
        for (seed, history) in shrunk.iter().take(3) {
            let what = run(history, true, &mut Seen::new()).err().map(|it| it.what);
            print!("RANGEKV_SEED={seed}: {}\n{history}", what.unwrap_or_default());
        }
    }
}

/// What a breach is, without its numbers and records.
fn gist(breach: &Breach) -> (Rule, String) {
    let words = breach.what.chars().take_while(|&it| it != ';' && it != '[');
    (breach.rule, words.filter(|it| !it.is_ascii_digit()).collect())
}

/// Leaves out steps, and parts of syncs, for as long as the same breach stays.
fn shrink(mut history: History, wanted: &(Rule, String)) -> History {
    let fails =
        |it: &History| run(it, true, &mut Seen::new()).is_err_and(|it| gist(&it) == *wanted);
    let simplifications: [fn(&mut Plan); 6] = [
        |plan| plan.repeats = false,
        |plan| plan.cut_after_frames = None,
        |plan| (plan.grants, plan.asks_for_grants) = (None, false),
        |plan| plan.late = rangekv::Late::Hold,
        |plan| plan.scope.truncate(1),
        |plan| plan.scope = plan.scope.split_off(plan.scope.len() - 1),
    ];
    for _ in 0..3 {
        for index in (0..history.steps.len()).rev() {
            let mut shorter = history.clone();
            shorter.steps.remove(index);
            if fails(&shorter) {
                history = shorter;
                continue;
            }
            for simplify in simplifications {
                let mut simpler = history.clone();
                let Action::Sync(plan) = &mut simpler.steps[index].action else { break };
                simplify(plan);
                if fails(&simpler) {
                    history = simpler;
                }
            }
        }
    }
    history
}
