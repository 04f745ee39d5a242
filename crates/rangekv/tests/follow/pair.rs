//! Two live sessions that hand their frames straight to each other.

use std::time::{Duration, Instant};

use rangekv::{AnswerOptions, LiveSession, Result, Store, SyncOptions};

pub const HELLO: u8 = 1;
pub const READY: u8 = 16;
pub const PUSH: u8 = 17;
pub const ACK: u8 = 18;
pub const PING: u8 = 19;
pub const CHECK: u8 = 20;
pub const RESYNC: u8 = 21;
pub const ASKS: u8 = 22;
pub const PIECES: u8 = 23;

/// Frames in the order in which they went, each with whether the follower sent it.
#[derive(Default)]
pub struct Said(pub Vec<(bool, Vec<u8>)>);

impl Said {
    pub fn kinds(&self) -> Vec<u8> {
        self.0.iter().map(|(_, frame)| frame[0]).collect()
    }

    pub fn count(&self, kind: u8) -> usize {
        self.0.iter().filter(|(_, frame)| frame[0] == kind).count()
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(_, frame)| frame.len()).sum()
    }
}

pub struct Pair {
    pub ours: LiveSession,
    pub theirs: LiveSession,
    pub now: Instant,
}

impl Pair {
    pub fn new(here: &Store, there: &Store, options: &SyncOptions) -> Self {
        let ours = LiveSession::follow(here, options).unwrap();
        Self {
            ours,
            theirs: LiveSession::answer(there, &AnswerOptions::new()),
            now: Instant::now(),
        }
    }

    /// A pair whose first sync is over.
    pub fn live(here: &Store, there: &Store, options: &SyncOptions) -> Self {
        let mut pair = Self::new(here, there, options);
        pair.run();
        assert!(pair.ours.is_live() && pair.theirs.is_live());
        pair
    }

    /// Passes frames for a second.
    pub fn run(&mut self) -> Said {
        self.run_for(Duration::from_secs(1))
    }

    /// Passes frames, and polls only when a session asks to be.
    pub fn run_for(&mut self, time: Duration) -> Said {
        let (end, mut said) = (self.now + time, Said::default());
        loop {
            let before = said.0.len();
            assert!(before < 10_000, "the traffic does not stop");
            while let Some(frame) = self.ours.poll_frame(self.now).unwrap() {
                self.theirs.handle_frame(&frame).unwrap();
                said.0.push((true, frame));
            }
            while let Some(frame) = self.theirs.poll_frame(self.now).unwrap() {
                self.ours.handle_frame(&frame).unwrap();
                said.0.push((false, frame));
            }
            if said.0.len() == before {
                let next = self.ours.poll_at().into_iter().chain(self.theirs.poll_at()).min();
                assert!(next.is_none_or(|next| next > self.now), "a session would spin");
                self.now = next.map_or(end, |next| next.min(end));
                if next.is_none_or(|next| next > end) {
                    return said;
                }
            }
        }
    }

    /// Whether the peer confirms all that the follower has.
    pub fn confirm(&mut self) -> Result<bool> {
        let checkpoint = self.ours.checkpoint()?;
        self.run();
        self.ours.is_confirmed(checkpoint)
    }
}
