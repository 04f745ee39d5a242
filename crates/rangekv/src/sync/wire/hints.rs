//! What a greeting of protocol 3 says in order to save bytes, on which no result rests. After it come
//! the wishes of a hello, which hold only if the welcome repeats them.

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_varint};

use crate::store::replica::Place;

/// A hello names no more places than this.
pub(crate) const MAX_PLACES: usize = 4;

/// A place travels in groups of seven bits, as hints may be wrapped in text for older peers.
const PLACE_CHARACTERS: usize = (8 * Place::BYTES).div_ceil(7);

const COMPRESSES: u8 = 1;
const IS_SLOW: u8 = 2;
const WANTS_PLACE: u8 = 4;
const WOULD_PULL: u8 = 8;
const IS_KNOWN: u8 = 16;
const HAS_HORIZONS: u8 = 32;

const IS_ATOMIC: u8 = 1;
const SETTLES: u8 = 2;
const HAS_CHECK: u8 = 4;
const HAS_RELEASE: u8 = 8;

#[derive(Clone, Default)]
pub(crate) struct Hints {
    /// Frames are packed if both sides say so.
    pub compresses: bool,
    /// Whether the link is worth a higher level of compression.
    pub is_slow: bool,
    /// Whether the initiator keeps bookmarks.
    pub wants_place: bool,
    /// Whether this diff is a mirror's dry run, which may turn into the mirror itself.
    pub would_pull: bool,
    /// Where the answerer may have stood at the last sync, each with whether nothing has arrived at
    /// the initiator since.
    pub places: Vec<(Place, bool)>,
    /// In a welcome, which of them is the answerer's.
    pub known: Option<u8>,
    /// The digest of the horizons of an initiator that claims none, so that it is not sent the same.
    pub horizons: Option<[u8; 16]>,
    /// Whether each side commits all that it receives at once.
    pub is_atomic: bool,
    /// Whether the answerer is to finish first, and leave the last word to the initiator.
    pub settles: bool,
    /// In a welcome, the token of the answerer's check.
    pub check: Option<[u8; 8]>,
    /// In a hello, the three numbers of the initiator's release, for the answerer's list of clients.
    pub release: Option<[u64; 3]>,
}

pub(crate) fn this_release() -> [u64; 3] {
    let numbers = [
        env!("CARGO_PKG_VERSION_MAJOR"),
        env!("CARGO_PKG_VERSION_MINOR"),
        env!("CARGO_PKG_VERSION_PATCH"),
    ];
    numbers.map(|number| number.parse().unwrap_or(0))
}

impl Hints {
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(
            (u8::from(self.compresses) * COMPRESSES)
                | (u8::from(self.is_slow) * IS_SLOW)
                | (u8::from(self.wants_place) * WANTS_PLACE)
                | (u8::from(self.would_pull) * WOULD_PULL)
                | (u8::from(self.known.is_some()) * IS_KNOWN)
                | (u8::from(self.horizons.is_some()) * HAS_HORIZONS),
        );
        out.extend(self.known);
        out.extend(self.horizons.iter().flatten());
        out.push(self.places.len() as u8);
        for (place, is_quiet) in &self.places {
            out.extend(regroup::<PLACE_CHARACTERS>(&place.to_bytes(), [8, 7]));
            out.push(u8::from(*is_quiet));
        }
        let wishes = (u8::from(self.is_atomic) * IS_ATOMIC)
            | (u8::from(self.settles) * SETTLES)
            | (u8::from(self.check.is_some()) * HAS_CHECK)
            | (u8::from(self.release.is_some()) * HAS_RELEASE);
        out.extend((wishes != 0).then_some(wishes));
        out.extend(self.check.iter().flatten());
        self.release.iter().flatten().for_each(|number| put_varint(out, *number));
    }

    /// What follows the last field is for later features.
    pub fn decode(mut input: Input<'_>) -> Result<Self, Violation> {
        if input.is_empty() {
            return Ok(Self::default());
        }
        let flags = input.byte("hints")?;
        let has = |flag| flags & flag != 0;
        let known = has(IS_KNOWN).then(|| input.byte("hints")).transpose()?;
        let horizons = has(HAS_HORIZONS).then(|| input.bytes(16, "hints")).transpose()?;
        let horizons = horizons.and_then(|digest| digest.first_chunk().copied());
        let places = (0..input.count(MAX_PLACES, "list of places")?).map(|_| {
            let place = regroup(input.bytes(PLACE_CHARACTERS, "place")?, [7, 8]);
            Ok((Place::from_bytes(place), input.byte("place")? == 1))
        });
        let places = places.collect::<Result<_, Violation>>()?;
        let wishes = if input.is_empty() { 0 } else { input.byte("hints")? };
        let check = (wishes & HAS_CHECK != 0).then(|| input.array("hints")).transpose()?;
        let mut release = (wishes & HAS_RELEASE != 0).then_some([0; 3]);
        for number in release.iter_mut().flatten() {
            *number = input.varint("hints")?;
        }
        Ok(Self {
            is_atomic: wishes & IS_ATOMIC != 0,
            settles: wishes & SETTLES != 0,
            check,
            release,
            compresses: has(COMPRESSES),
            is_slow: has(IS_SLOW),
            wants_place: has(WANTS_PLACE),
            would_pull: has(WOULD_PULL),
            places,
            known,
            horizons,
        })
    }
}

/// The bits of groups of one width, the lowest first, in groups of another.
fn regroup<const N: usize>(groups: &[u8], [from, to]: [usize; 2]) -> [u8; N] {
    let bit = |at: usize| groups.get(at / from).map_or(0, |group| group >> (at % from) & 1);
    std::array::from_fn(|index| (0..to).map(|at| bit(index * to + at) << at).sum())
}
