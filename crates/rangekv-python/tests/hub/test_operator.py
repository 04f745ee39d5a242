"""What a hub's operator sees: its health, its metrics and its clients."""

import time
from dataclasses import FrozenInstanceError, replace
from datetime import datetime, timedelta
from pathlib import Path
from urllib.request import urlopen

import pytest

import rangekv
from rangekv import Store
from support import HOUR, SECRET

DAY = timedelta(days=1)


@pytest.fixture
def hub(other: Store, tmp_path: Path) -> rangekv.Server:
    """It lets in ada, who has SECRET, and bob. Its check refuses the key "bad"."""
    (tmp_path / "ada.key").write_text(SECRET)
    rangekv.keygen(tmp_path / "bob.key")
    rights = 'read = [{ tree = "*" }]\nwrite = [{ tree = "*" }]\n'
    clients = [f'[client.{name}]\nsecret-file = "{name}.key"\n{rights}' for name in ("bob", "ada")]
    (access := tmp_path / "access.toml").write_text("".join(clients))
    return other.serve(
        "127.0.0.1:0", access_file=access, check=lambda it: "no" if it.key == b"bad" else None
    )


def sync_and_close(store: Store, hub: rangekv.Server) -> None:
    """A server writes its list in the background, and at the latest when it is closed."""
    with hub:
        store.reconcile(f"ws://{hub.address}", secret=SECRET)
        hub.next_sync(HOUR)


def test_health_and_metrics(store: Store, other: Store) -> None:
    assert other.serve("127.0.0.1:0", secret=SECRET).metrics_address is None
    with other.serve("127.0.0.1:0", secret=SECRET, metrics_listen="127.0.0.1:0") as server:
        with urlopen(f"http://{server.address}/healthz") as health:
            assert health.status == 200
        counted = 'rangekv_serve_syncs_total{outcome="complete"} 1\n'
        assert counted not in server.metrics()
        store.reconcile(f"ws://{server.address}", secret=SECRET)
        server.next_sync(HOUR)
        with urlopen(f"http://{server.metrics_address}/metrics") as page:
            assert counted in page.read().decode()
        assert counted in server.metrics()
    with pytest.raises(rangekv.ClosedError):
        server.metrics()


def test_the_list_of_clients(store: Store, other: Store, hub: rangekv.Server) -> None:
    store["bad"] = "value"
    began = time.time_ns() // 1000
    sync_and_close(store, hub)
    ada, bob = other.clients()
    assert (ada.name, ada.release, ada.secret_file) == ("ada", rangekv.__version__, "ada.key")
    assert began <= ada.last_sync <= ada.last_contact <= time.time_ns() // 1000
    assert ada.address.startswith("127.0.0.1") and not ada.is_following
    [held] = ada.held
    assert (ada.held_back, held.key, held.reason, held.side) == (1, b"bad", "rejected", "here")
    assert bob == rangekv.ClientStatus("bob", None, None, None, False, None, None, None, 0, [])
    with pytest.raises(FrozenInstanceError):
        ada.name = "eve"

    assert ada.has_synced_since(DAY) and not ada.has_synced_since(datetime.now() + DAY)
    assert not bob.has_synced_since(DAY * 100_000)
    follower = replace(ada, is_following=True, last_contact=7, last_sync=7, last_pull=7)
    assert follower.has_synced_since(DAY)
    assert not replace(follower, last_contact=8).has_synced_since(DAY)
    assert not replace(ada, last_pull=7).has_synced_since(DAY)

    assert other.forget_client("bob") and not other.forget_client("bob")
    assert (other.clients(), store.clients()) == ([ada], [])


def test_a_purge_warns_of_stale_clients(store: Store, other: Store, hub: rangekv.Server) -> None:
    sync_and_close(store, hub)
    for purge in other.purge, other.purge_and_report, other.purge_all_trees:
        with pytest.warns(RuntimeWarning, match='this purge: "bob";') as caught:
            purge(DAY)
        assert [it.filename for it in caught] == [__file__]
    other.forget_client("bob")
    # Any warning fails a test.
    other.purge_all_trees(DAY)
