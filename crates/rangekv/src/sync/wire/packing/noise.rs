//! Telling which frames are not worth trying to pack.

/// After a frame that does not shrink, up to so many that look random are not even tried.
const MAX_SKIPPED: u32 = 256;
/// Once noise has repeated itself, as copies of a packed file do, so many frames are all tried.
const TRIED_AFTER_REPEAT: u32 = 512;

/// Noise is sampled after each place with this byte and a low next one: once in 2 kB.
const MARK: u8 = 0xa7;
/// About as many samples are kept as the window of a stream has.
const SAMPLES: usize = 1024;
/// Fewer known samples in a frame may be no more than the headers of its records.
const LEAST_KNOWN: usize = 4;

#[derive(Default)]
pub(super) struct Noise {
    /// How many frames are still to be skipped, and how many were after the last failure.
    skips: (u32, u32),
    /// How many are still to be tried, however they look.
    tries: u32,
    samples: Vec<u64>,
}

impl Noise {
    /// Only with `has_window` can packing gain from a repeat.
    pub fn skips(&mut self, frame: &[u8], has_window: bool) -> bool {
        if self.skips.1 == 0 || !looks_random(frame) {
            return false;
        }
        self.tries = if has_window && self.repeats(frame) {
            TRIED_AFTER_REPEAT
        } else {
            self.tries.saturating_sub(1)
        };
        let skips = self.skips.0 > 0 && self.tries == 0;
        self.skips.0 -= u32::from(skips);
        skips
    }

    /// Notes how a frame that was tried has fared.
    pub fn learn(&mut self, frame: &[u8], has_shrunk: bool) {
        if has_shrunk {
            self.skips = (0, 0);
        } else if looks_random(frame) {
            let count = (self.skips.1 * 4).clamp(1, MAX_SKIPPED);
            self.skips = (count, count);
        }
    }

    fn repeats(&mut self, frame: &[u8]) -> bool {
        self.samples.resize(SAMPLES, 0);
        let samples =
            memchr::memchr_iter(MARK, frame).filter_map(|at| frame[at + 1..].first_chunk());
        let samples =
            samples.filter(|it: &&[u8; 32]| it[0] < 32).map(|it| xxhash_rust::xxh3::xxh3_64(it));
        let is_known = |sample: &u64| {
            std::mem::replace(&mut self.samples[*sample as usize % SAMPLES], *sample) == *sample
        };
        samples.filter(is_known).count() >= LEAST_KNOWN
    }
}

/// Whether a sample of the bytes has as many different ones as noise would.
fn looks_random(frame: &[u8]) -> bool {
    let (mut seen, mut samples) = ([false; 256], 0);
    for byte in frame.iter().step_by((frame.len() / 256) | 1).take(256) {
        (seen[usize::from(*byte)], samples) = (true, samples + 1);
    }
    seen.iter().filter(|seen| **seen).count() > (samples * 3 / 4).min(samples / 4 + 48)
}
