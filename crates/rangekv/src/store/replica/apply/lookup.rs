//! Where to look for the record that an arriving one meets. Keys mostly arrive in ascending order,
//! and then none of them needs a search among the transaction's own writes.

use rangekv_tree::{Bytes, Stored};

use crate::error::Result;
use crate::record::Precedence;
use crate::store::writer::Writer;

/// Where the keys end that a tree may hold, so that a key beyond them needs no lookup.
pub(super) enum Frontier {
    /// The transaction has not touched the tree.
    Fresh,
    Known {
        /// The committed tree's last key.
        committed: Option<Bytes>,
        /// The highest key that this transaction has touched.
        touched: Vec<u8>,
    },
    /// The transaction came back to a tree that it had left.
    Unknown,
}

/// Where to look for a key's record.
#[derive(Clone, Copy)]
pub(super) enum Lookup {
    Nowhere,
    Committed,
    Transaction,
}

impl Lookup {
    pub fn stored(self, writer: &mut Writer, key: &[u8]) -> Result<Option<Stored>> {
        match self {
            Self::Nowhere => Ok(None),
            Self::Committed => Ok(writer.committed().get(key)?),
            Self::Transaction => writer.current(key),
        }
    }

    /// Reads no value.
    pub fn precedence(self, writer: &mut Writer, key: &[u8]) -> Result<Option<Precedence>> {
        let stamp = match self {
            Self::Nowhere => None,
            Self::Committed => writer.committed().stamp(key)?,
            Self::Transaction => writer.txn.stamp(writer.tree().id, key)?,
        };
        Ok(stamp.map(Precedence::from))
    }
}

impl Frontier {
    /// Notes that `key` of the selected tree may be written, and says where its record can be.
    pub fn touch(&mut self, writer: &Writer, key: &[u8]) -> Result<Lookup> {
        match self {
            Self::Fresh => {
                let mut cursor = writer.committed().cursor();
                cursor.seek_end();
                *self = Self::Known {
                    committed: cursor.prev()?.map(|last| last.key()),
                    touched: key.to_vec(),
                };
                Ok(Lookup::Committed)
            }
            Self::Known { committed, touched } if key > &touched[..] => {
                key.clone_into(touched);
                Ok(match committed {
                    Some(last) if key <= &last[..] => Lookup::Committed,
                    _ => Lookup::Nowhere,
                })
            }
            _ => Ok(Lookup::Transaction),
        }
    }
}
