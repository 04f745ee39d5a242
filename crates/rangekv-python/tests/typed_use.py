"""Only mypy reads this: what users' programs see. An ignore that is not needed is an error."""

from collections.abc import MutableMapping
from datetime import timedelta
from typing import Any

from typing_extensions import assert_type

import rangekv
from rangekv.codecs import TEXT, integer, tuple_of


async def use(store: rangekv.Store) -> MutableMapping[bytes, bytes]:
    store["key"] = b"value"
    store.update({"a": "b"})
    assert_type(store["key"], bytes)
    assert_type(store.get("key"), bytes | None)
    assert_type(store.pop("key", 0), bytes | int)
    assert_type(list(reversed(store.items(prefix="k"))), list[tuple[bytes, bytes]])
    assert_type(store.reconcile("b.rkv", direction="pull", timeout=5).sent, int)
    ranges: list[str | rangekv.SyncRange] = ["a/", rangekv.SyncRange("b/", direction="pull")]
    assert_type(store.reconcile("b.rkv", ranges=ranges).lost_grants, list[rangekv.LostGrant])
    async for event in store.watch():
        assert_type(event.key, bytes | None)
    store["key"] = 7  # type: ignore[assignment]
    store.reconcile("b.rkv", direction="sideways")  # type: ignore[arg-type]
    store.snapshot()["key"] = "value"  # type: ignore[index]
    return store


def use_a_hub(store: rangekv.Store) -> None:
    store.follow("wss://hub/sync", secret_file="sync.key", ca_file="ca.pem")
    assert_type(store.serve("", metrics_listen="", proxy_protocol=True).metrics_address, str | None)
    for client in store.clients():
        assert_type(client.last_sync, int | None)
        assert_type(client.has_synced_since(timedelta(days=30)), bool)
        client.name = "other"  # type: ignore[misc]


def use_codecs(store: rangekv.Store) -> MutableMapping[tuple[str, int], str]:
    tree = store.open_tree("t", keys=tuple_of(TEXT, integer()), values=TEXT)
    assert_type(tree.get(("a", 1)), str | None)
    assert_type(list(tree.at(store.snapshot()).items()), list[tuple[tuple[str, int], str]])
    assert_type(store.open_tree("t", values=TEXT), rangekv.TypedTree[bytes, str])
    assert_type(store.open_tree("t"), rangekv.Tree)
    index = tree.open_index("i", "v1", lambda key, value: [len(value)], index_keys=integer())
    assert_type(list(index.get(1).keys()), list[tuple[str, int]])
    index.get("one")  # type: ignore[arg-type]
    tree["a"] = "value"  # type: ignore[index]
    store.json()["key"] = 1
    rangekv.open("a.rkv", merge={"best": ("max", lambda key, one, other: max(one, other))})
    return tree


def use_documents(store: rangekv.Store) -> None:
    orders = store.open_documents("orders")
    assert_type(orders["o1"], dict[str, Any])
    assert_type(list(orders.open_index("customer").get(7).keys()), list[bytes])
    assert_type([it.document for it in store.changes()], list[dict[str, Any] | None])
    store.write().open_documents("orders").patch("o1", {"status": None})
    store.serve("", check=lambda write: write.client, audit=print)
    orders["o1"] = [1]  # type: ignore[assignment]
    store.snapshot().open_documents("orders").patch("o1", {})  # type: ignore[attr-defined]
    store.serve("", check=lambda write: False)  # type: ignore[arg-type, return-value]
    store.reconcile("b.rkv", atomic=True, rejected="drop")  # type: ignore[arg-type]


def use_an_archive(store: rangekv.Store) -> None:
    archive = rangekv.Archive("s3://bucket/prefix", secret_file="archive.key")
    assert_type(store.reconcile(archive, heal=True).healed, int)
    assert_type(store.restore(archive, at=archive.list()[0].time).missed_latest, bool)
    assert_type(archive.verify().damaged, list[rangekv.DamagedFile])
    assert_type(archive.prune(timedelta(days=30)).oldest, int | None)
    archive.prune("30d")  # type: ignore[arg-type]
