//! The bytes of the protocol, as `docs/internals/protocol.md` and `live-protocol.md` specify them.
//! Nothing here reads a store, and whatever a peer sends is bounded before room is made for it.

mod claims;
pub(super) mod farewell;
mod frames;
mod greeting;
mod hints;
mod live;
mod packing;
mod protocol;
mod records;
mod streams;

pub(super) use self::claims::{Abridged, Claims, Tables, encode_table};
pub(crate) use self::frames::Closes;
pub use self::frames::MAX_FRAME_BYTES;
pub(super) use self::frames::{Assembly, MAX_PIECE_BYTES, Message, MessageKind};
pub(super) use self::greeting::{Greeting, MAX_RANGES, Purpose, Request, decode_scopes};
pub(super) use self::hints::{Hints, MAX_PLACES, this_release};
pub(super) use self::live::{LiveFrame, PushSize};
pub(super) use self::packing::Packing;
pub(super) use self::protocol::{LIVE_MARKER, MARKER, Protocol, is_about_grants};
pub(crate) use self::protocol::{asks_for_grants, asks_to_follow, offers_protocol_2};
pub(super) use self::records::{
    Arrival, LARGE_VALUE_BYTES, MAX_RECORDS_BYTES, Offer, Payload, RecordReader, RecordWriter,
    STREAMED_BYTES, Verdict, large_value,
};
pub(super) use self::streams::{ChunkName, MAX_CHILDREN, Marks, Piece, StreamAsk, StreamId};
