//! Two live sessions, and the frames on their way between them.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fastrand::Rng;
use rangekv::{AnswerOptions, Direction, Error, LinkError, LiveSession, SyncError, SyncOptions};

use super::Plan;
use super::model::{State, brief, join};
use super::replica::Replica;

const PING: u8 = 19;
const KINDS: [(u8, &str); 4] = [(1, "syncs"), (17, "pushes"), (20, "checks"), (21, "resyncs")];

/// Arrays hold the follower, then the answerer.
pub struct LiveLink {
    pub ends: [usize; 2],
    pub sessions: [LiveSession; 2],
    plan: Plan,
    options: SyncOptions,
    timeout: Duration,
    /// The frames that are on their way to each side.
    coming: [VecDeque<Vec<u8>>; 2],
    /// How many frames other than pings have been sent.
    pub said: usize,
    pub cases: BTreeMap<&'static str, usize>,
}

impl LiveLink {
    pub fn new(replicas: &[Replica], ends: [usize; 2], plan: Plan, rng: &mut Rng) -> Self {
        let timeout = if rng.u8(..4) == 0 { Duration::from_secs(60) } else { Duration::MAX };
        let options = plan.options(rng).timeout(timeout);
        let sessions = [0, 1].map(|side| session(&replicas[ends[side]], side, &options, timeout));
        let (coming, cases) = Default::default();
        Self { ends, sessions, plan, options, timeout, coming, said: 0, cases }
    }

    pub fn sends(&self, side: usize) -> bool {
        self.plan.direction != [Direction::Pull, Direction::Push][side]
    }

    pub fn covers(&self, key: &Vec<u8>) -> bool {
        self.plan.range.as_ref().is_none_or(|range| range.contains(key))
    }

    /// Puts a frame of `side` on its way, and says whether there was one.
    pub fn poll(&mut self, side: usize, now: Instant) -> bool {
        match self.sessions[side].poll_frame(now) {
            Ok(None) => return false,
            Ok(Some(frame)) => {
                self.said += usize::from(frame[0] != PING);
                for (kind, case) in KINDS {
                    *self.cases.entry(case).or_default() += usize::from(frame[0] == kind);
                }
                self.coming[1 - side].push_back(frame);
            }
            Err(Error::Sync(SyncError::Link(
                LinkError::Silent { .. } | LinkError::NoProgress { .. },
            ))) if self.timeout < Duration::MAX => {
                *self.cases.entry("timed out").or_default() += 1;
                self.cut();
            }
            Err(error) => panic!("{error}"),
        }
        true
    }

    /// Gives `side` its next frame, and says whether there was one.
    pub fn deliver(&mut self, side: usize) -> bool {
        let frame = self.coming[side].pop_front();
        frame.inspect(|frame| self.sessions[side].handle_frame(frame).unwrap()).is_some()
    }

    pub fn cut(&mut self) {
        let lost = self.coming.iter().map(VecDeque::len).sum::<usize>();
        *self.cases.entry("frames lost").or_default() += lost;
        self.coming = Default::default();
        self.sessions.iter_mut().for_each(LiveSession::restart);
    }

    /// After the replica at `index` has started anew.
    pub fn reopen(&mut self, replicas: &[Replica], index: usize) {
        if let Some(side) = self.ends.iter().position(|&end| end == index) {
            self.sessions[side] = session(&replicas[index], side, &self.options, self.timeout);
            self.cut();
        }
    }

    pub fn stop_timing_out(&mut self, replicas: &[Replica]) {
        if std::mem::replace(&mut self.timeout, Duration::MAX) != Duration::MAX {
            self.options = self.options.clone().timeout(self.timeout);
            self.ends.into_iter().for_each(|index| self.reopen(replicas, index));
        }
    }

    /// Panics unless each receiver has what it should. Says whether one holds a late record back.
    pub fn check_in_step(&self, states: &[State]) -> bool {
        let mut has_late = false;
        for side in (0..2).filter(|&side| self.sends(side)) {
            let [from, to] = [side, 1 - side].map(|side| &states[self.ends[side]]);
            assert!(self.plan.range.is_some() || to.horizon >= from.horizon);
            for (tree, records) in from.trees.iter().enumerate() {
                for (key, record) in records.iter().filter(|(key, _)| self.covers(key)) {
                    let found = to.trees[tree].get(key);
                    let is_late = found.is_none() && tree == 0 && record.0 < to.horizon;
                    has_late |= is_late;
                    assert!(
                        is_late || found.is_some_and(|found| join(tree, found, record) == *found),
                        "{}: {} has not beaten {}",
                        key.escape_ascii(),
                        brief(Some(record)),
                        brief(found),
                    );
                }
            }
        }
        has_late
    }
}

fn session(
    replica: &Replica,
    side: usize,
    options: &SyncOptions,
    timeout: Duration,
) -> LiveSession {
    match side {
        0 => LiveSession::follow(&replica.store, options).unwrap(),
        _ => LiveSession::answer(&replica.store, &AnswerOptions::new().timeout(timeout)),
    }
}
