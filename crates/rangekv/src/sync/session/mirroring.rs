//! The sessions of a mirror, whose limit on removals holds over its dry run and all its tries.

use super::Session;
use crate::error::Result;
use crate::store::Store;
use crate::sync::direction::Direction;
use crate::sync::mirror::Mirror;
use crate::sync::options::SyncOptions;

impl Session {
    /// The session that applies a mirror. Its dry run must come first, unless no tree could pass
    /// the limit.
    pub(crate) fn mirror(store: &Store, options: &SyncOptions) -> Result<Self> {
        let span = tracing::info_span!("mirror", path = ?store.path());
        Self::initiate(store, options, Some(Direction::Mirror), span)
    }

    /// A session that fills a new store, perhaps after one that `failed`. A mirror needs no count
    /// there, as the store has only what it was sent.
    pub(crate) fn fill(
        store: &Store,
        options: &SyncOptions,
        failed: Option<&Self>,
    ) -> Result<Self> {
        match options.is_mirror().then(|| Self::mirror(store, options)).transpose()? {
            Some(mirror) if failed.is_some() || !mirror.mirror_needs_count() => {
                Ok(mirror.after(failed))
            }
            _ => Self::reconcile(store, options),
        }
    }

    /// Makes a mirror, or its dry run, go on with the limit of a mirror that `failed`.
    pub(crate) fn after(mut self, failed: Option<&Self>) -> Self {
        let mirror = self.exchange.as_mut().and_then(|exchange| exchange.context.mirror.as_mut());
        if let Some((mirror, earlier)) = mirror.zip(failed.and_then(Self::removals)) {
            mirror.go_on_from(earlier);
        }
        self
    }

    pub(crate) fn mirror_needs_count(&self) -> bool {
        self.removals().is_some_and(Mirror::needs_count)
    }

    fn removals(&self) -> Option<&Mirror> {
        self.exchange.as_ref().map_or(&self.mirror, |exchange| &exchange.context.mirror).as_ref()
    }

    pub(crate) fn is_mirrored(&self) -> bool {
        self.mirrored
    }
}
