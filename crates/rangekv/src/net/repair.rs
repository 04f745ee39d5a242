//! Fetching a damaged store's lost ranges from its peers.

use super::peer::Peer;
use crate::error::Result;
use crate::report::Repairs;
use crate::store::Store;
use crate::store::replica::Repair;
use crate::sync::SyncOptions;

impl Store {
    /// [Verifies](Self::verify) the store, fetches what is damaged from `peers`, and puts it in place
    /// in one commit. The store can be read and written all the while. A sound store asks no peer.
    ///
    /// The page above a damaged one says what it held. A range whose records match that again is
    /// [`repaired`](Repairs::repaired). Each peer in turn is asked for those that do not. One that
    /// still does not keeps what came, and is [`lost`](Repairs::lost): its tree then has no horizon,
    /// and the file becomes format 2. But if a peer has failed, so does the repair.
    ///
    /// Of `options`, it uses the scope, which should be that of this store's usual syncs, and the
    /// settings of the link. A repair that fails leaves the store as it was.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let (store, peer) = (rangekv::Store::temporary()?, rangekv::Store::temporary()?);
    /// let repairs = store.repair([&peer], &rangekv::SyncOptions::new())?;
    /// assert!(repairs.lost.is_empty(), "ask every other replica too");
    /// # Ok(()) }
    /// ```
    pub fn repair<'a>(
        &self,
        peers: impl IntoIterator<Item = impl Into<Peer<'a>>>,
        options: &SyncOptions,
    ) -> Result<Repairs> {
        let _span = tracing::info_span!("repair", path = ?self.path()).entered();
        let mut peers: Vec<Peer<'a>> = peers.into_iter().map(Into::into).collect();
        let mut repairs = Repairs::default();
        // A writer that has a damaged page in its cache may replace it, and so mend it, meanwhile.
        while let Some(mut repair) = Repair::begin(self)? {
            let mut failure = None;
            for peer in &mut peers {
                options.cancel.check()?;
                let fetched = fetch(&mut repair, peer, options, &mut repairs);
                failure = failure.or(fetched.err());
            }
            let is_whole = repair.wanted(&options.wanted())?.is_empty();
            failure.filter(|_| !is_whole).map_or(Ok(()), Err)?;
            if repair.commit(&options.cancel, &mut repairs)? {
                break;
            }
        }
        Ok(repairs)
    }
}

fn fetch(
    repair: &mut Repair,
    peer: &mut Peer<'_>,
    options: &SyncOptions,
    repairs: &mut Repairs,
) -> Result<()> {
    let wanted = repair.wanted(&options.wanted())?;
    if wanted.is_empty() {
        return Ok(());
    }
    let copy = repair.add_copy()?;
    let local = SyncOptions::new().cancel(options.cancel.clone());
    for scope in wanted {
        // With these in it, the peer sends only the rest.
        copy.reconcile_with(repair.remains(), &local.plain_pull(scope.clone()))?;
        let report = copy.reconcile_with(peer.again(), &options.plain_pull(scope))?;
        repairs.bytes_sent += report.bytes_sent;
        repairs.bytes_received += report.bytes_received;
    }
    for scope in repair.wanted(&options.wanted())? {
        repair.merged().reconcile_with(&copy, &local.plain_pull(scope))?;
    }
    Ok(())
}
