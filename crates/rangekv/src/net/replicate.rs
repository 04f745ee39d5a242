//! Making a store with a peer's scheme. No file is made until the peer has answered and its scheme
//! is known, so a wrong address or secret leaves nothing behind. Restoring from an archive is here too,
//! as it may make a store.

use std::path::Path;

use super::link::{Link, Packet, PacketKind};
use super::peer::{Peer, Reached};
use crate::archive::{Archive, Past};
use crate::error::{Error, LinkError, Result, SyncError};
use crate::record::{Scheme, Version};
use crate::report::Report;
use crate::store::replica::{RestoreOptions, RestoreReport};
use crate::store::{Options, Store};
use crate::sync::{Course, SyncOptions};

impl Options {
    /// Makes a store at `path` with the peer's scheme, whatever the scheme of these options, and
    /// syncs it over the same connection. A store that is there already must have that scheme.
    ///
    /// A keyed scheme needs the `label_secret` that was given to [`Scheme::with_secret`], unless the
    /// peer is an open [`Store`]. If the sync fails part of the way the new store stays, and any
    /// later sync resumes.
    pub fn replicate<'a>(
        &self,
        path: impl AsRef<Path>,
        peer: impl Into<Peer<'a>>,
        label_secret: Option<&[u8]>,
        options: &SyncOptions,
    ) -> Result<(Store, Report)> {
        let (peer, mut made) = (peer.into(), None);
        if let Some(mut errand) = peer.errand(options) {
            return peer.call(options, |_, _| {
                let store = self.open_like(&errand.scheme()?, label_secret, path.as_ref())?;
                errand.sync(&store).map(|report| (store, report))
            });
        }
        let fill = |mut peer: Reached<'_, '_>, course: &mut Course, made: &mut Option<Store>| {
            let scheme = match (&mut peer, label_secret) {
                (Reached::Store(peer), None) => peer.scheme().clone(),
                (Reached::Store(peer), _) => matching(&peer.scheme().description(), label_secret)?,
                (Reached::Link(link), _) => matching(&ask_scheme(link)?, label_secret)?,
            };
            let store = made.take().map_or_else(|| self.clone().scheme(scheme).open(&path), Ok)?;
            let store: &Store = made.insert(store);
            Ok((store.clone(), course.fill(store, &mut |it| peer.carry(it, options))?))
        };
        peer.call(options, |peer, course| {
            if !course.is_apart() {
                match peer.reach(options, |peer| fill(peer, course, &mut made)) {
                    Err(error) if course.falls_apart(&error) => {}
                    outcome => return outcome,
                }
            }
            let store = made.clone().ok_or(SyncError::Over)?;
            course.sync(&store, &mut |it| peer.carry(it, options)).map(|report| (store, report))
        })
    }

    /// Makes a store at `path` as [`replicate`](Self::replicate) does, and fills it as
    /// [`Store::restore_archive`] does. No file is made unless the archive has a state of that time.
    pub fn restore_archive(
        &self,
        path: impl AsRef<Path>,
        archive: &Archive,
        at: Option<Version>,
        label_secret: Option<&[u8]>,
        options: &RestoreOptions,
    ) -> Result<(Store, RestoreReport)> {
        let past = Past::find(archive, at, options, self.wall_clock.now())?;
        let store = self.open_like(past.scheme()?, label_secret, path.as_ref())?;
        past.restore(&store, pull).map(|report| (store, report))
    }

    /// With the scheme of an archive's last writer, if it has had one.
    fn open_like(
        &self,
        description: &[u8],
        label_secret: Option<&[u8]>,
        path: &Path,
    ) -> Result<Store> {
        match (description, label_secret) {
            ([], None) => self.open(path),
            ([], Some(secret)) => {
                self.clone().scheme(Scheme::xor().with_secret(secret)?).open(path)
            }
            _ => self.clone().scheme(matching(description, label_secret)?).open(path),
        }
    }
}

impl Store {
    /// Makes this store read as `archive` did at the time `at`, or as it does now. It [restores](Self::restore)
    /// as from a backup, and also pulls and undoes what only the archive has had since. So the next sync carries the
    /// result to the archive and to every replica. A restore that is refused has pulled nothing.
    ///
    /// The past state lies in a scratch file beside the store meanwhile. A store with no records in scope
    /// is filled, and has no limit on deletes unless it is given one. What is only pulled is not shown to
    /// [`on_change`](RestoreOptions::on_change).
    pub fn restore_archive(
        &self,
        archive: &Archive,
        at: Option<Version>,
        options: &RestoreOptions,
    ) -> Result<RestoreReport> {
        Past::find(archive, at, options, self.now())?.restore(self, pull)
    }
}

fn pull(to: &Store, from: &Store, options: &SyncOptions) -> Result<()> {
    to.reconcile_with(from, options).map(drop)
}

fn ask_scheme(link: &mut Link<'_>) -> Result<Vec<u8>> {
    link.send(PacketKind::Scheme, &[])?;
    link.flush()?;
    match link.receive()? {
        Packet { kind: PacketKind::Scheme, body } => Ok(body),
        packet => Err(packet.unexpected()),
    }
}

/// The scheme that has this description.
fn matching(description: &[u8], label_secret: Option<&[u8]>) -> Result<Scheme> {
    let theirs = description.first().and_then(|&kind| Scheme::from_kind(kind));
    let theirs =
        theirs.ok_or_else(|| Error::protocol("a scheme that this version does not know"))?;
    let ours = match label_secret {
        Some(secret) => theirs.clone().with_secret(secret)?,
        None if theirs.is_keyed() => return Err(LinkError::LabelSecretNeeded.into()),
        None => theirs.clone(),
    };
    if ours.kind() != theirs.kind() {
        return Err(SyncError::Scheme { ours: ours.name(), theirs: theirs.name() }.into());
    }
    if ours.is_keyed() && ours.description() != description {
        return Err(SyncError::LabelSecret.into());
    }
    Ok(ours)
}
