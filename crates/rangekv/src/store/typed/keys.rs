//! The default codec of keys, in the format of the `storekey` crate.
//!
//! No encoding is a prefix of another of its type. So a tuple, which is its fields one after
//! another, sorts field by field, and the keys with given first fields are one range of bytes.

use std::any::type_name;

use storekey::{Decode, Encode, Reader, Writer};

use super::codec::{Codec, CodecError};

/// The default codec of keys, whose bytes sort as their type does.
///
/// It covers integers of a fixed size, `bool`, `char`, `String`, `Vec<u8>` and `[u8; N]`, and
/// `Option`s and tuples of up to six of those. [`Codec`] shows how to add a type of your own.
#[derive(Debug)]
pub enum OrderedKeys {}

/// A tuple of the first fields of the tuple `K`, such as `(A,)` or `(A, B)` for `(A, B, C)`.
pub trait TuplePrefix<K> {}

fn not_a<T>() -> CodecError {
    format!("it is not a {}", type_name::<T>()).into()
}

macro_rules! scalars {
    ($($scalar:ty),*) => {$(
        impl Codec<$scalar> for OrderedKeys {
            fn encode(item: &$scalar, out: &mut Vec<u8>) -> Result<(), CodecError> {
                Ok(Encode::<()>::encode(item, &mut Writer::new(out))?)
            }

            fn decode(input: &mut &[u8]) -> Result<$scalar, CodecError> {
                Decode::<()>::decode(&mut Reader::new(input)).map_err(|_| not_a::<$scalar>())
            }
        }
    )*};
}

scalars!(bool, char, u8, u16, u32, u64, u128, i8, i16, i32, i64, i128);

impl Codec<Vec<u8>> for OrderedKeys {
    fn encode(item: &Vec<u8>, out: &mut Vec<u8>) -> Result<(), CodecError> {
        Ok(Writer::new(out).write_slice(item)?)
    }

    fn decode(input: &mut &[u8]) -> Result<Vec<u8>, CodecError> {
        let available = input.len();
        let bytes = Reader::new(&mut *input).read_vec().map_err(|_| "a string in it has no end")?;
        // The reader accepts any byte after an escape, which would give one key several records.
        let escapes = bytes.iter().filter(|&&byte| byte <= 1).count();
        if available - input.len() != bytes.len() + escapes + 1 {
            return Err("a string in it has a needless escape".into());
        }
        Ok(bytes)
    }
}

impl Codec<String> for OrderedKeys {
    fn encode(item: &String, out: &mut Vec<u8>) -> Result<(), CodecError> {
        Ok(Writer::new(out).write_slice(item.as_bytes())?)
    }

    fn decode(input: &mut &[u8]) -> Result<String, CodecError> {
        Ok(String::from_utf8(Self::decode(input)?)?)
    }
}

impl<const N: usize> Codec<[u8; N]> for OrderedKeys {
    fn encode(item: &[u8; N], out: &mut Vec<u8>) -> Result<(), CodecError> {
        out.extend_from_slice(item);
        Ok(())
    }

    fn decode(input: &mut &[u8]) -> Result<[u8; N], CodecError> {
        let (item, rest) = input.split_first_chunk().ok_or_else(not_a::<[u8; N]>)?;
        *input = rest;
        Ok(*item)
    }
}

impl<T> Codec<Option<T>> for OrderedKeys
where
    Self: Codec<T>,
{
    fn encode(item: &Option<T>, out: &mut Vec<u8>) -> Result<(), CodecError> {
        <Self as Codec<bool>>::encode(&item.is_some(), out)?;
        item.iter().try_for_each(|item| <Self as Codec<T>>::encode(item, out))
    }

    fn decode(input: &mut &[u8]) -> Result<Option<T>, CodecError> {
        let is_some = <Self as Codec<bool>>::decode(input).map_err(|_| not_a::<Option<T>>())?;
        is_some.then(|| <Self as Codec<T>>::decode(input)).transpose()
    }
}

/// Takes one field after another into a tuple, and implements the traits for each length.
macro_rules! tuples {
    ([$($field:ident $index:tt)*]) => {};
    ([$($field:ident $index:tt)*] $next:ident $next_index:tt $($rest:tt)*) => {
        tuples!(@codec $($field $index)* $next $next_index);
        tuples!(@prefix [$($field)* $next] [] $($rest)*);
        tuples!([$($field $index)* $next $next_index] $($rest)*);
    };
    (@codec $($field:ident $index:tt)*) => {
        impl<$($field),*> Codec<($($field,)*)> for OrderedKeys
        where
            $(Self: Codec<$field>),*
        {
            fn encode(item: &($($field,)*), out: &mut Vec<u8>) -> Result<(), CodecError> {
                $(<Self as Codec<$field>>::encode(&item.$index, out)?;)*
                Ok(())
            }

            fn decode(input: &mut &[u8]) -> Result<($($field,)*), CodecError> {
                Ok(($(<Self as Codec<$field>>::decode(input)?,)*))
            }
        }
    };
    (@prefix [$($head:ident)*] [$($tail:ident)*]) => {};
    (@prefix [$($head:ident)*] [$($tail:ident)*] $next:ident $next_index:tt $($rest:tt)*) => {
        impl<$($head,)* $($tail,)* $next> TuplePrefix<($($head,)* $($tail,)* $next)>
            for ($($head,)*)
        {
        }
        tuples!(@prefix [$($head)*] [$($tail)* $next] $($rest)*);
    };
}

tuples!([] A 0 B 1 C 2 D 3 E 4 F 5);
