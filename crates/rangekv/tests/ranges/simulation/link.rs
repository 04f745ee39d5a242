//! Runs one sync between two stores on this thread, and notes all that can be seen of it.

use std::sync::atomic::{AtomicUsize, Ordering};

use rangekv::{
    AnswerOptions, Cancel, Error, Report, Result, Session, Store, SyncError, SyncOptions, SyncRange,
};

use super::history::Plan;
use super::places::{TREES, rights};

pub enum Ending {
    Finished(Box<Report>),
    Cut,
    Denied,
}

/// Also gives every byte that the answerer sent, unless the sync is a mirror.
pub fn run(stores: [&Store; 2], plan: &Plan, protocol: u8) -> Result<(Ending, Vec<u8>)> {
    let (options, mut answers) = (options(plan, protocol), Vec::new());
    let ending = match plan.mirrors() {
        true => mirror(stores, options, plan.cut_after_frames),
        false => carry(stores, &options, plan, &mut answers),
    };
    match ending {
        Err(Error::Sync(SyncError::Denied { .. })) => Ok((Ending::Denied, answers)),
        Err(Error::Sync(SyncError::Cancelled)) => Ok((Ending::Cut, answers)),
        ending => Ok((ending?, answers)),
    }
}

fn options(plan: &Plan, protocol: u8) -> SyncOptions {
    let mut options = (SyncOptions::new().offer_protocol(protocol).late(plan.late))
        .granted(plan.asks_for_grants)
        .evict(plan.hands_over)
        .metered(plan.seed.is_multiple_of(7));
    // A seed makes a hand-over keep to the bytes of release 0.2. It has no search to replay.
    if !plan.hands_over || protocol < 3 {
        options = options.seed(plan.seed);
    }
    if is_search_deep(plan) {
        options = options.branching(2).threshold(1);
    }
    if let [(area, direction)] = plan.scope[..] {
        let options = options.range(area.bounds()).direction(direction);
        return area.tree.iter().fold(options, |options, &tree| options.trees([TREES[tree]]));
    }
    options.ranges(plan.scope.iter().map(|&(area, direction)| {
        let range = SyncRange::new(area.bounds()).direction(direction);
        area.tree.iter().fold(range, |range, &tree| range.trees([TREES[tree]]))
    }))
}

/// So few records take several turns only if each side lists one at a time.
fn is_search_deep(plan: &Plan) -> bool {
    plan.seed.is_multiple_of(4)
}

fn carry(
    [here, there]: [&Store; 2],
    options: &SyncOptions,
    plan: &Plan,
    answers: &mut Vec<u8>,
) -> Result<Ending> {
    let mut answer = AnswerOptions::new();
    if let Some(grants) = &plan.grants {
        answer = answer.rights(rights(grants));
    }
    if is_search_deep(plan) {
        answer = answer.branching(2).threshold(1);
    }
    let mut sides = [Session::reconcile(here, options)?, Session::answer(there, &answer)];
    let mut frames = 0;
    for sender in (0..2).cycle().take(200) {
        while let Some(frame) = sides[sender].poll_frame()? {
            if Some(frames) == plan.cut_after_frames {
                return Ok(Ending::Cut);
            }
            frames += 1;
            answers.extend(if sender == 1 { &frame[..] } else { &[] });
            if let Err(error) = sides[1 - sender].handle_frame(&frame) {
                answers.extend(sides[1].farewell(&error).unwrap_or_default());
                return Err(error);
            }
        }
        if sides.iter().all(Session::is_done) {
            return Ok(Ending::Finished(sides[0].report().into()));
        }
    }
    panic!("the sessions do not end");
}

/// A mirror takes two sessions, which only the library can run. So it is cut by cancelling it.
fn mirror([here, there]: [&Store; 2], options: SyncOptions, cut: Option<usize>) -> Result<Ending> {
    let (cancel, frames) = (Cancel::new(), AtomicUsize::new(0));
    let options = options.cancel(cancel.clone()).on_progress(move |_| {
        if Some(frames.fetch_add(1, Ordering::Relaxed) / 2) == cut {
            cancel.cancel();
        }
    });
    here.reconcile_with(there, &options).map(|report| Ending::Finished(report.into()))
}
