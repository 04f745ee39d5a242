//! Making a store with a peer's scheme. No file is made until the peer has answered and its scheme
//! is known, so a wrong address or secret leaves nothing behind.

use std::path::Path;
use std::time::Instant;

use super::initiate::{Cost, full_report, note_failure};
use super::link::{Link, Packet, PacketKind, Traffic};
use super::peer::{Peer, Reached};
use super::{driver, local, retry};
use crate::error::{LinkError, Result, SyncError};
use crate::record::Scheme;
use crate::report::Report;
use crate::store::{Options, Store};
use crate::sync::{Session, SyncOptions};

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
        let started = Instant::now();
        let (mut made, mut earlier, mut failed) = (None::<Store>, Report::default(), None);
        let mut fill = |scheme, run: &mut dyn FnMut(&mut Session) -> Result<Traffic>| {
            let store = match &made {
                Some(store) => store,
                None => made.insert(self.clone().scheme(scheme).open(&path)?),
            };
            let mut session = Session::fill(store, options, failed.as_ref())?;
            let traffic = match run(&mut session) {
                Ok(traffic) => traffic,
                Err(error) => {
                    return Err(note_failure(failed.insert(session), error, &mut earlier));
                }
            };
            let cost = Cost { traffic, earlier: std::mem::take(&mut earlier) };
            Ok((store.clone(), full_report(&session, cost, started)))
        };
        let mut attempt = |peer: &mut Peer<'_>| match peer.reach(options.into())? {
            Reached::Store(peer) => {
                let scheme = match label_secret {
                    Some(_) => matching(&peer.scheme().description(), label_secret)?,
                    None => peer.scheme().clone(),
                };
                fill(scheme, &mut |session| local::initiate(session, peer, options))
            }
            Reached::Connection(connection) => connection.with(|link| {
                let scheme = matching(&ask_scheme(link)?, label_secret)?;
                fill(scheme, &mut |session| driver::initiate(session, link, options))
            }),
        };
        retry::repeat(&mut peer.into(), options, |peer| (attempt(peer), true))
    }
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
    let theirs = theirs.ok_or_else(|| SyncError::Protocol {
        detail: "a scheme that this version does not know".to_owned(),
    })?;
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
