//! Compression. A *packed* frame stands for exactly one other frame, so it can unpack to no more than
//! a frame's size, and a sender may leave any frame as it is.
//!
//! Bulk goes through one zstd stream, whose window spans frames. Small frames are each packed alone,
//! against the last few kilobytes, so that a link which is mostly idle keeps no zstd context.

mod noise;

use std::time::{Duration, Instant};

use rangekv_reconcile::Violation;
use zstd_safe::zstd_sys::ZSTD_EndDirective::ZSTD_e_flush;
use zstd_safe::{CCtx, CParameter, DCtx, DParameter, InBuffer, OutBuffer, ResetDirective};

use self::noise::Noise;
use super::frames::{MAX_FRAME_BYTES, MessageKind};
use super::live::LiveFrame;

/// The first bytes of packed frames: one that is alone, one that starts a stream, and one that
/// goes on with it.
const ALONE: u8 = 32;
const FIRST: u8 = 33;
const MORE: u8 = 34;

/// The most that a stream may refer back, as a power of two.
const WINDOW_LOG: u32 = 21;
/// The size of its tables, which the high levels would make several times larger for little gain.
const TABLE_LOG: u32 = 18;
/// How much of the frames before it one that is packed alone may refer to.
const RECENT_BYTES: usize = 8 << 10;
/// A shorter frame cannot gain what zstd's header costs.
const LEAST_BYTES: usize = 48;
/// A frame of this size starts a stream.
const BULK_BYTES: usize = 32 << 10;

/// The level is chosen anew after so many bytes. The first of them take little time at any level.
const STRETCH_BYTES: usize = 4 << 20;
const FIRST_LEVEL: i32 = 9;
const USUAL_LEVEL: i32 = 6;
const LIVE_LEVEL: i32 = 3;
const SLOW_LEVEL: i32 = 12;
/// A link that carries fewer bytes a second is slower than the highest level.
const SLOW_RATE: f64 = 2e6;

struct Packer {
    is_slow: bool,
    /// `false` where frames are only ever packed alone.
    has_bulk: bool,
    level: i32,
    stream: Option<CCtx<'static>>,
    /// Whether the peer has had all that went into the stream.
    is_running: bool,
    recent: Recent,
    /// When this stretch began, its bytes before and after packing, and the time that packing took.
    stretch: (Instant, usize, usize, Duration),
    noise: Noise,
}

impl Packer {
    fn new(is_slow: bool, has_bulk: bool, level: i32) -> Self {
        Self {
            is_slow,
            has_bulk,
            level,
            stream: None,
            is_running: false,
            recent: Recent::default(),
            stretch: (Instant::now(), 0, 0, Duration::ZERO),
            noise: Noise::default(),
        }
    }

    /// The frame packed, or as it is if that is no gain.
    fn pack(&mut self, frame: Vec<u8>) -> Vec<u8> {
        let packed = if frame.len() < LEAST_BYTES { None } else { self.try_to_pack(&frame) };
        self.recent.add(&frame);
        packed.unwrap_or(frame)
    }

    fn try_to_pack(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        if self.noise.skips(frame, self.stream.is_some()) {
            return None;
        }
        let is_bulk = self.has_bulk && (self.is_running || frame.len() >= BULK_BYTES);
        let packed = if is_bulk { self.pack_in_stream(frame) } else { self.pack_alone(frame) };
        let least_gain = frame.len() / if self.is_slow { 64 } else { 8 };
        self.noise
            .learn(frame, packed.as_ref().is_some_and(|it| it.len() + least_gain < frame.len()));
        packed
    }

    fn pack_alone(&self, frame: &[u8]) -> Option<Vec<u8>> {
        let mut packed = vec![ALONE; frame.len()];
        let mut context = CCtx::try_create()?;
        context.set_parameter(CParameter::CompressionLevel(self.level)).ok()?;
        context.set_parameter(CParameter::ContentSizeFlag(false)).ok()?;
        context.ref_prefix(&self.recent.0).ok()?;
        let bytes = context.compress2(&mut packed[1..], frame).ok()?;
        packed.truncate(1 + bytes);
        Some(packed)
    }

    fn pack_in_stream(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        let (started, goes_on) = (Instant::now(), std::mem::take(&mut self.is_running));
        let stream = match &mut self.stream {
            Some(stream) => stream,
            none => none.insert(CCtx::try_create()?),
        };
        if !goes_on {
            stream.reset(ResetDirective::SessionOnly).ok()?;
            let parameters = [
                CParameter::CompressionLevel(self.level),
                CParameter::WindowLog(WINDOW_LOG),
                CParameter::HashLog(TABLE_LOG + 1),
                CParameter::ChainLog(TABLE_LOG),
            ];
            parameters.into_iter().try_for_each(|it| stream.set_parameter(it).map(drop)).ok()?;
            self.stretch = (started, 0, 0, Duration::ZERO);
        }
        // To keep the window is worth a few bytes.
        let room = (frame.len() + frame.len() / 256).min(MAX_FRAME_BYTES);
        let mut packed = vec![if goes_on { MORE } else { FIRST }; room];
        let (mut input, mut output) =
            (InBuffer::around(frame), OutBuffer::around(&mut packed[1..]));
        let left = stream.compress_stream2(&mut output, &mut input, ZSTD_e_flush).ok()?;
        let bytes = (left == 0 && input.pos() == frame.len()).then(|| 1 + output.pos())?;
        packed.truncate(bytes);
        self.is_running = self.keeps_level(frame.len(), bytes, started.elapsed());
        Some(packed)
    }

    /// Counts a frame, and at the end of a stretch chooses the level by how fast the link took it.
    fn keeps_level(&mut self, frame_bytes: usize, packed_bytes: usize, took: Duration) -> bool {
        if self.is_slow {
            return true;
        }
        let (since, plain, packed, busy) = &mut self.stretch;
        (*plain, *packed, *busy) = (*plain + frame_bytes, *packed + packed_bytes, *busy + took);
        if *plain < STRETCH_BYTES {
            return true;
        }
        let waited = since.elapsed().saturating_sub(*busy);
        let is_slow = (*packed as f64) < SLOW_RATE * waited.as_secs_f64();
        let level = if is_slow { SLOW_LEVEL } else { USUAL_LEVEL };
        self.stretch = (Instant::now(), 0, 0, Duration::ZERO);
        std::mem::replace(&mut self.level, level) == level
    }
}

/// The end of the frames that could have been packed, whether or not they were.
#[derive(Default)]
struct Recent(Vec<u8>);

impl Recent {
    fn add(&mut self, frame: &[u8]) {
        if frame.len() < LEAST_BYTES {
            return;
        }
        let new = &frame[frame.len().saturating_sub(RECENT_BYTES)..];
        self.0.drain(..self.0.len().saturating_sub(RECENT_BYTES - new.len()));
        self.0.reserve_exact(new.len());
        self.0.extend_from_slice(new);
    }
}

#[derive(Default)]
struct Unpacker {
    stream: Option<DCtx<'static>>,
    recent: Recent,
}

impl Unpacker {
    /// The frame that a packed one stands for. `None` if it is not packed.
    fn unpack(&mut self, frame: &[u8], has_bulk: bool) -> Result<Option<Vec<u8>>, Violation> {
        let (&[kind @ ALONE..=MORE, ref packed @ ..], ..=MAX_FRAME_BYTES) = (frame, frame.len())
        else {
            return Ok(None);
        };
        let plain = match kind {
            ALONE => self.unpack_alone(packed),
            _ => has_bulk.then(|| self.unpack_in_stream(packed, kind == FIRST)).flatten(),
        };
        match plain {
            Some(plain) if plain.len() <= MAX_FRAME_BYTES => Ok(Some(plain)),
            Some(_) => Err(Violation::Oversized("frame")),
            None => Err(Violation::Malformed("packed frame")),
        }
    }

    /// The output is its only window.
    fn unpack_alone(&self, packed: &[u8]) -> Option<Vec<u8>> {
        let (mut plain, mut context) =
            (Vec::with_capacity(MAX_FRAME_BYTES + 1), DCtx::try_create()?);
        context.ref_prefix(&self.recent.0).ok()?;
        context.decompress(&mut plain, packed).ok()?;
        Some(plain)
    }

    fn unpack_in_stream(&mut self, packed: &[u8], is_first: bool) -> Option<Vec<u8>> {
        if is_first {
            let mut stream = self.stream.take().or_else(DCtx::try_create)?;
            stream.reset(ResetDirective::SessionOnly).ok()?;
            stream.set_parameter(DParameter::WindowLogMax(WINDOW_LOG)).ok()?;
            self.stream = Some(stream);
        }
        let mut plain = Vec::with_capacity(MAX_FRAME_BYTES + 1);
        let (mut input, mut output) = (InBuffer::around(packed), OutBuffer::around(&mut plain));
        self.stream.as_mut()?.decompress_stream(&mut output, &mut input).ok()?;
        (input.pos() == packed.len() || output.pos() > MAX_FRAME_BYTES).then_some(plain)
    }
}

/// Both directions of a link whose sides have agreed to compress.
pub(crate) struct Packing {
    packer: Packer,
    unpacker: Unpacker,
    /// Whether a frame is of a kind that may travel packed.
    may_pack: fn(&[u8]) -> bool,
}

impl Packing {
    pub fn for_sync(is_slow: bool) -> Box<Self> {
        let packer = Packer::new(is_slow, true, if is_slow { SLOW_LEVEL } else { FIRST_LEVEL });
        Box::new(Self { packer, unpacker: Unpacker::default(), may_pack: MessageKind::may_pack })
    }

    /// A hub packs each push once for each follower, and so has no time for a high level.
    pub fn for_live_phase(is_slow: bool) -> Box<Self> {
        let packer = Packer::new(is_slow, false, if is_slow { FIRST_LEVEL } else { LIVE_LEVEL });
        Box::new(Self { packer, unpacker: Unpacker::default(), may_pack: LiveFrame::may_pack })
    }

    pub fn pack(&mut self, frame: Vec<u8>) -> Vec<u8> {
        if (self.may_pack)(&frame) { self.packer.pack(frame) } else { frame }
    }

    /// The frame that a packed one stands for. `None` if it is not packed.
    pub fn unpack(&mut self, frame: &[u8]) -> Result<Option<Vec<u8>>, Violation> {
        let unpacked = self.unpacker.unpack(frame, self.packer.has_bulk)?;
        let plain = unpacked.as_deref().unwrap_or(frame);
        if (self.may_pack)(plain) {
            self.unpacker.recent.add(plain);
        } else if unpacked.is_some() {
            return Err(Violation::Malformed("packed frame"));
        }
        Ok(unpacked)
    }
}
