//! What a server says of itself: whether it is healthy, and its metrics.

use super::service::Service;
use crate::net::site::Pages;

impl Pages for Service {
    fn is_healthy(&self) -> bool {
        self.check_health().is_ok()
    }

    fn metrics(&self) -> String {
        let (mut page, (running, queued)) = (self.counters.page(), self.slots.load());
        for (name, meaning, value) in [
            ("healthy", "Whether the store can be served.", self.is_healthy().into()),
            ("running_syncs", "Syncs that have a slot.", running),
            ("queued_syncs", "Clients that wait for a slot.", queued),
            ("followers", "Followers that are connected.", self.followers.count()),
        ] {
            page.gauge(name, meaning, Some(value));
        }
        let store = self.served.current().ok();
        let file_bytes = store.as_ref().and_then(|store| store.file_bytes().ok());
        page.gauge("store_bytes", "The size of the store's file.", file_bytes);

        let clients = store.and_then(|store| store.clients().ok());
        let clients = clients.as_deref();
        page.gauge("clients", "Named clients.", clients.map(<[_]>::len));
        let unsynced = clients.map(|all| all.iter().filter(|it| it.last_sync.is_none()).count());
        page.gauge("unsynced_clients", "Named clients that have never synced.", unsynced);
        let oldest = clients.and_then(|all| all.iter().filter_map(|it| it.in_step_at()).min());
        page.gauge(
            "oldest_sync_timestamp_seconds",
            "The earliest of the named clients' last complete syncs.",
            oldest.map(|at| at.as_micros() / 1_000_000),
        );
        let held =
            clients.map(|all| all.iter().map(|it| it.held_back).fold(0, u64::saturating_add));
        page.gauge(
            "held_back_records",
            "Records held back as of each named client's last sync.",
            held,
        );
        page.0
    }
}
