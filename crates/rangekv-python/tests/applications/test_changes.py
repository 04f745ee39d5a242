"""The change feed: cursors, scopes, waits and closing."""

import os
import threading
import time
from pathlib import Path
from typing import Any

import pytest

import rangekv
from rangekv import Store
from support import HOUR, SECRET, is_open, run_script


def test_it_gives_what_has_changed_and_outlasts_a_restart(store: Store, other: Store) -> None:
    other["early"] = "old"
    store.update(a="1", b="2")
    store.open_local_tree("local")["k"] = "v"
    first = store.changes()
    assert [(it.tree, it.key, it.value) for it in first] == [(b"", b"a", b"1"), (b"", b"b", b"2")]
    del store["a"]
    store["json"] = "{}"
    store.open_documents("orders")["o1"] = {"n": 1}
    with other.serve("127.0.0.1:0", secret=SECRET) as server:
        store.reconcile(f"tcp://{server.address}", secret=SECRET, direction="pull")
    store.close()
    with rangekv.open(store.path) as again:
        changes = again.changes(since=first.cursor)
        found = list(changes)
        assert [(it.key, it.value, it.document) for it in found] == [
            (b"a", None, None),
            (b"early", b"old", None),
            (b"json", b"{}", None),
            (b"o1", b'{"n":1}', {"n": 1}),
        ]
        assert found[1].version < found[0].version
        assert list(again.changes(changes.cursor)) == []


def test_a_scope_and_its_cursor(store: Store) -> None:
    for name in "st":
        store.open_tree(name).update(dict.fromkeys(["a1", "a2", "a3", "b1"], ""))
    changes = store.changes(trees=["t"], prefix="a", start="a2")
    assert [(it.tree, it.key) for it in changes] == [(b"t", b"a2"), (b"t", b"a3")]
    with pytest.raises(rangekv.StaleCursorError, match="other trees or keys"):
        store.changes(changes.cursor)


def test_a_cursor_goes_stale(store: Store, other: Store) -> None:
    store["a"] = "1"
    cursor = store.changes().cursor
    store.evict()
    for it in store, other:
        with pytest.raises(rangekv.StaleCursorError):
            it.changes(cursor)


@pytest.mark.parametrize(
    ("arguments", "kind"),
    [
        ({"since": "nonsense"}, rangekv.InvalidError),
        ({"since": b"00"}, TypeError),
        ({"trees": "t"}, TypeError),
        ({"trees": []}, rangekv.InvalidError),
        ({"wait": -1}, rangekv.InvalidError),
    ],
)
def test_wrong_arguments(store: Store, arguments: dict[str, Any], kind: type[Exception]) -> None:
    with pytest.raises(kind):
        store.changes(**arguments)


def test_it_sees_one_commit_and_lets_go_of_it(store: Store) -> None:
    store.update((f"{n:04}", "old") for n in range(1000))
    changes = store.changes()
    store["0999"] = "new"
    assert [it.value for it in changes] == [b"old"] * 1000
    with store.changes() as closed:
        next(closed)
    with pytest.raises(rangekv.ClosedError):
        next(closed)
    store.compact()
    unread = store.changes()
    store.close()
    assert not is_open(store.path)
    with pytest.raises(rangekv.ClosedError):
        list(unread)


def test_a_wait_ends_by_time_a_change_in_scope_or_closing(store: Store) -> None:
    started = time.monotonic()
    empty = store.changes(prefix="in", wait=0.2)
    assert list(empty) == [] and time.monotonic() - started >= 0.2
    threading.Timer(0.1, store.update, [{"out": ""}]).start()
    threading.Timer(0.4, store.update, [{"in": ""}]).start()
    changes = store.changes(empty.cursor, prefix="in", wait=HOUR)
    assert [it.key for it in changes] == [b"in"]
    threading.Timer(0.2, store.close).start()
    with pytest.raises(rangekv.ClosedError):
        store.changes(changes.cursor, prefix="in", wait=HOUR)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_a_wait(tmp_path: Path) -> None:
    script = """
        import math, os, signal, threading, rangekv
        signal.signal(signal.SIGINT, signal.default_int_handler)
        store = rangekv.open("a.rkv")
        try:
            threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
            store.changes(wait=math.inf)
        except KeyboardInterrupt:
            print("interrupted")
    """
    ran = run_script(script, tmp_path)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "interrupted\n", "")
