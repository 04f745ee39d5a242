//! How a type becomes bytes, and the default way for values.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Why a [`Codec`] failed. Any error or string converts to it.
pub type CodecError = Box<dyn std::error::Error + Send + Sync>;

/// A way to write a `T` as bytes and read it back. The bytes become part of stores, and of their
/// replicas, so they must never change.
///
/// Implement it for a type of your own to use another format, with
/// [`with_codecs`](crate::Typed::with_codecs). Or implement it for [`OrderedKeys`](crate::OrderedKeys)
/// to use your type as a key, alone or in a tuple:
///
/// ```
/// use rangekv::{Codec, CodecError, OrderedKeys};
///
/// #[derive(Clone)]
/// struct UserId(u64);
///
/// impl Codec<UserId> for OrderedKeys {
///     fn encode(id: &UserId, out: &mut Vec<u8>) -> Result<(), CodecError> {
///         Self::encode(&id.0, out)
///     }
///
///     fn decode(input: &mut &[u8]) -> Result<UserId, CodecError> {
///         Self::decode(input).map(UserId)
///     }
/// }
///
/// let logins = rangekv::Store::temporary()?.typed::<(UserId, u32), bool>();
/// logins.insert(&(UserId(7), 1), &true)?;
/// # Ok::<(), rangekv::Error>(())
/// ```
pub trait Codec<T> {
    /// Appends the bytes of `item` to `out`. A tree's keys are in the order of their bytes.
    fn encode(item: &T, out: &mut Vec<u8>) -> Result<(), CodecError>;

    /// Reads a `T` from the start of `input`, and moves `input` past it. The bytes may be anything,
    /// as they may come from a peer. A record with bytes left over does not decode.
    fn decode(input: &mut &[u8]) -> Result<T, CodecError>;
}

/// The default codec of values: any serde type as [MessagePack](https://msgpack.org), with the
/// names of fields and variants.
///
/// So replicas may run different versions of an application. A reader ignores the fields that it
/// does not know, and accepts the lack of one that is an `Option` or has `#[serde(default)]`.
#[derive(Debug)]
pub enum MessagePack {}

/// Values nest less deeply than this, so that no record can overflow a reader's stack.
const MAX_DEPTH: usize = 128;

impl<T: Serialize + DeserializeOwned> Codec<T> for MessagePack {
    fn encode(item: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
        let start = out.len();
        rmp_serde::encode::write_named(out, item)?;
        // What could not be read back must not be stored. Each level takes a byte at least.
        if out.len() - start >= MAX_DEPTH {
            read::<serde::de::IgnoredAny>(&mut &out[start..])?;
        }
        Ok(())
    }

    fn decode(input: &mut &[u8]) -> Result<T, CodecError> {
        // The deserializer counts no level for an enum. Each is a map, whose marker is one of these.
        let is_marker = |byte: &&u8| matches!(byte, 0x81 | 0xde | 0xdf);
        if input.iter().filter(is_marker).count() >= MAX_DEPTH {
            read::<serde::de::IgnoredAny>(&mut &**input)?;
        }
        read(input)
    }
}

fn read<T: DeserializeOwned>(input: &mut &[u8]) -> Result<T, CodecError> {
    let mut deserializer = rmp_serde::Deserializer::new(input);
    deserializer.set_max_depth(MAX_DEPTH);
    Ok(T::deserialize(&mut deserializer)?)
}
