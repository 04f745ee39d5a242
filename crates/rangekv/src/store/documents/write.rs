//! The application's writes to a tree of documents. Each gets a clock above all that its key has.

use rangekv_tree::{Entry, Stored};

use crate::error::{Error, Result};
use crate::record::{DOCUMENTS, Document, Edit, Policy, Precedence, Version, Winner, entry};
use crate::shown::undecodable;
use crate::store::takes_merge_name;
use crate::store::writer::{Writer, above};

impl Writer {
    /// Makes the selected tree one of documents, unless it is. It must have no records yet.
    pub(in crate::store) fn declare_documents(&mut self) -> Result<()> {
        if self.tree().policy.documents {
            return Ok(());
        } else if !self.has_tables() {
            let path = self.shared.database.path().into();
            return Err(Error::NeedsUpgrade { path, feature: "a tree of documents" });
        }
        let tree = self.txn.view(self.tree().id)?;
        takes_merge_name(&self.tree().name, &tree, DOCUMENTS)?;
        self.set_policy(Policy { documents: true, ..self.tree().policy.clone() })
    }

    /// With no `json`, it deletes the document.
    pub(in crate::store) fn write_document(
        &mut self,
        key: &[u8],
        json: Option<&[u8]>,
        edit: Edit,
    ) -> Result<()> {
        let (old, mut clock) = (self.current(key)?, self.next_version(key)?);
        if let Some(old) = &old {
            clock = clock.max(above(old.stamp, key)?);
        }
        if clock > self.clock.latest() {
            self.clock.allow_for(clock);
        }
        let stored = self.edited(entry(key, clock, json), old.as_ref(), edit)?;
        let is_change = json.is_none() || stored.is_some();
        if is_change { self.put(entry(key, clock, stored.as_deref())) } else { Ok(()) }
    }

    /// [`insert_at`](Self::insert_at) and its kin, where the value is JSON. Says whether the write
    /// stands.
    pub(in crate::store) fn write_document_at(&mut self, new: Entry<'_>) -> Result<bool> {
        let old = self.committed().get(new.key)?;
        let wins = old.as_ref().is_none_or(|old| {
            Precedence::of(new).against((old.stamp, old.value.is_some()).into())
                == Some(Winner::New)
        });
        // One that loses must be a document all the same.
        let stored = self.edited(new, old.as_ref().filter(|_| wins), Edit::Assign)?;
        if !wins || (new.value.is_some() && stored.is_none()) {
            return self.txn.revert(self.tree().id, new.key).map(|()| wins).map_err(Into::into);
        }
        self.clock.allow_for(Version::from_micros(new.stamp));
        self.put(Entry { value: stored.as_deref(), ..new }).map(|()| true)
    }

    /// What to store once the JSON of `new` is written over `old`. `None` for a delete, or if nothing
    /// differs.
    fn edited(
        &mut self,
        new: Entry<'_>,
        old: Option<&Stored>,
        edit: Edit,
    ) -> Result<Option<Vec<u8>>> {
        let (Some(json), clock) = (new.value, Version::from_micros(new.stamp)) else {
            return Ok(None);
        };
        let document = match old {
            None => Document::purged_before(self.firm_horizon(new.key)?.min(clock)),
            old => Document::of(old).map_err(undecodable(new.key))?,
        };
        let stored = document.edit(edit, json, clock);
        stored.map_err(|problem| Error::Document { key: new.key.to_vec(), problem })
    }

    /// Stores `value` again under a later `version`, or under about that if it is a document whose
    /// clocks are ahead of it.
    pub(in crate::store) fn put_restamped(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        version: Version,
    ) -> Result<()> {
        let Some(stored) = value.filter(|_| self.tree().policy.documents) else {
            return self.put(entry(key, version, value));
        };
        let mut document = Document::of_value(stored).map_err(undecodable(key))?;
        match document.version() < version {
            true => document.revive(version.as_micros()),
            false => document.lower_clocks(version),
        }
        self.clock.allow_for(document.version());
        self.put(entry(key, document.version(), Some(&document.encode())))
    }
}
