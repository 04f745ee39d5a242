//! A store's own record, beside one of an archive. A large value is never held in memory just to be
//! compared, sent or taken.

use std::sync::{Arc, Mutex};

use crate::archive::files::Visit;
use crate::archive::format::{BLOCK_BYTES, Extent, Record, Value};
use crate::archive::packs::{LargeValue, PackWriter};
use crate::error::{Error, Result};
use crate::mutex::lock;
use crate::record::{Bytes, Precedence, RecordRef};
use crate::store::Store;
use crate::store::replica::{Gathered, OwnRecord, PART_BYTES, Part, Source, Stage, ValueRef};
use crate::sync::Solo;

pub(super) struct Own {
    pub rank: u64,
    pub precedence: Precedence,
    value: Option<OwnValue>,
}

enum OwnValue {
    Small(Bytes),
    Large(ValueRef),
}

impl Own {
    pub fn new(rank: u64, record: OwnRecord<'_>) -> Result<Self> {
        let value = match record.value_bytes() > BLOCK_BYTES {
            true => Some(OwnValue::Large(record.value_ref())),
            false => record.value()?.map(OwnValue::Small),
        };
        Ok(Self { rank, precedence: record.precedence(), value })
    }

    pub fn is_same(&self, theirs: &Record) -> Result<bool> {
        Ok(self.precedence == theirs.precedence() && self.has_value_of(theirs)?)
    }

    pub fn has_value_of(&self, theirs: &Record) -> Result<bool> {
        let hash = match (&self.value, &theirs.value) {
            (None, None) => return Ok(true),
            (Some(OwnValue::Small(ours)), Some(Value::Bytes(theirs))) => {
                return Ok(**ours == **theirs);
            }
            (Some(OwnValue::Large(ours)), Some(Value::Bytes(it))) if ours.bytes == it.len() => {
                blake3::hash(it)
            }
            (Some(OwnValue::Large(ours)), Some(Value::Large(it))) if ours.bytes == it.bytes => {
                it.hash.into()
            }
            _ => return Ok(false),
        };
        let Some(OwnValue::Large(ours)) = &self.value else { return Ok(false) };
        let (mut source, mut hasher, mut part) = (ours.open()?, blake3::Hasher::new(), Vec::new());
        for offset in (0..ours.bytes).step_by(PART_BYTES) {
            part.resize(PART_BYTES.min(ours.bytes - offset), 0);
            source.read(offset, &mut part)?;
            hasher.update(&part);
        }
        Ok(hasher.finalize() == hash)
    }

    /// With all of its value.
    pub fn load(&self) -> Result<Record> {
        let value = match &self.value {
            None => None,
            Some(OwnValue::Small(value)) => Some(value.to_vec()),
            Some(OwnValue::Large(value)) => {
                let mut bytes = vec![0; value.bytes];
                value.open()?.read(0, &mut bytes)?;
                Some(bytes)
            }
        };
        Ok(Record { version: self.precedence.version, value: value.map(Value::Bytes) })
    }

    pub fn send(&self, item: &[u8], pack: &mut PackWriter) -> Result<()> {
        let Some(OwnValue::Large(value)) = &self.value else {
            return pack.add(item, &self.load()?);
        };
        let (mut source, mut offset) = (value.open()?, 0);
        pack.add_large(item, self.precedence.version, value.bytes, |part| {
            source.read(offset, part)?;
            offset += part.len();
            Ok(())
        })
    }
}

/// Has the store take a `record` whose value is large, and gives its label. The value goes to a scratch file
/// first, so that the writer's turn never waits for the archive.
pub(super) fn take_large(
    (store, solo): (&Store, &mut Solo),
    visit: &Visit,
    record: RecordRef<'_>,
    extent: Extent,
) -> Result<Vec<u8>> {
    let outcome = Arc::new(Mutex::new(Ok::<_, Error>(Vec::new())));
    let (mut value, failed, checked) =
        (LargeValue::new(visit, extent), outcome.clone(), outcome.clone());
    let source = Source::of_stream(move |part| {
        let mut failed = lock(&failed);
        if failed.is_ok() {
            *failed = value.fill(part).map(|()| Vec::new());
        }
    });
    let parts = Gathered::new(
        vec![source],
        vec![Part { source: 0, at: 0, bytes: extent.bytes }],
        store.scheme().begin_label(record.key, record.version),
        Box::new(move |label| lock(&checked).as_mut().map(|kept| label.clone_into(kept)).is_ok()),
    );
    let stage = Stage::new(store)?;
    stage.add_gathered(record, parts)?;
    let label = std::mem::replace(&mut *lock(&outcome), Ok(Vec::new()))?;
    stage.each(store, &mut |_, record, parts| match parts {
        None => solo.take(record),
        Some(parts) => solo.take_in_parts(record, parts)?.then_some(()).ok_or_else(|| {
            Error::io("read back a value from a scratch file for", store.path())(
                std::io::ErrorKind::InvalidData.into(),
            )
        }),
    })?;
    Ok(label)
}
