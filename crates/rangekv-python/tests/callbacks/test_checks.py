"""A server's check and audit: what they see, what they may do, and how they fail."""

import sys
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

import rangekv
from rangekv import AuditEntry, IncomingWrite, Report, Store
from support import HOUR, SECRET, run_script


def push(store: Store, server: rangekv.Server) -> Report:
    return store.reconcile(f"tcp://{server.address}", secret=SECRET, direction="push")


def test_a_check_and_an_audit_see_each_write(store: Store, other: Store, tmp_path: Path) -> None:
    rangekv.keygen(key := tmp_path / "ada.key")
    (access := tmp_path / "access.toml").write_text(
        '[client.ada]\nsecret-file = "ada.key"\nread = [{tree = "*"}]\nwrite = [{tree = "*"}]\n'
    )
    other.update(gone="old", kept="old")
    other.open_documents("orders")["o1"] = {"a": 1}
    store.reconcile(other)
    other.open_documents("orders").patch("o1", {"b": 2})
    store.open_documents("orders").patch("o1", {"a": 3})
    del store["gone"]
    store["kept"] = "{}"
    writes: dict[bytes, IncomingWrite] = {}
    entries: list[AuditEntry] = []

    def check(write: IncomingWrite) -> str | None:
        writes[write.key] = write
        return "nö" if write.key == b"kept" else None

    server = other.serve("127.0.0.1:0", access_file=access, check=check, audit=entries.extend)
    report = store.reconcile(f"tcp://{server.address}", secret_file=key, direction="push")
    [held] = report.held
    assert (held.key, held.reason, held.side, held.message) == (b"kept", "rejected", "there", "nö")
    assert report.sent == 2 and dict(other) == {b"kept": b"old"}
    assert server.next_sync(60).report.held[0].message == "nö"

    gone, kept, order = (writes[it] for it in (b"gone", b"kept", b"o1"))
    assert kept == IncomingWrite("ada", b"", b"kept", held.version, b"old", b"{}", False)
    assert (kept.document, kept.old_document, gone.old, gone.value) == (None, None, b"old", None)
    assert (order.tree, order.value) == (b"orders", b'{"a":3,"b":2}')
    assert (order.old_document, order.document) == ({"a": 1, "b": 2}, {"a": 3, "b": 2})
    assert sorted(entries, key=lambda it: it.key) == [
        AuditEntry("ada", b"", b"gone", gone.version, True, None, None),
        AuditEntry("ada", b"", b"kept", kept.version, False, "rejected", "nö"),
        AuditEntry("ada", b"orders", b"o1", order.version, False, None, None),
    ]


async def later(argument: object) -> None:
    return None


def raising(argument: object) -> None:
    raise ZeroDivisionError("private")


@pytest.mark.parametrize(
    ("failing", "kind"),
    [
        (lambda _: False, TypeError),
        (lambda _: True, TypeError),
        (lambda _: b"private", TypeError),
        (later, TypeError),
        (raising, ZeroDivisionError),
        (lambda _: sys.exit("private"), SystemExit),
    ],
)
def test_a_failed_check_is_no_verdict(
    store: Store,
    other: Store,
    failing: Callable[[object], Any],
    kind: type[BaseException],
    caplog: pytest.LogCaptureFixture,
    capfd: pytest.CaptureFixture[str],
) -> None:
    checks = [failing]
    server = other.serve("127.0.0.1:0", secret=SECRET, check=lambda write: checks[-1](write))
    store["k"] = "v"
    report = store.reconcile(f"tcp://{server.address}", secret=SECRET, rejected="revert")
    assert report.reverted == 0 and "private" not in report.held[0].message
    assert "k" in store and not other
    assert {(it.name, it.exc_info[0]) for it in caplog.records} == {("rangekv", kind)}
    assert capfd.readouterr().err == ""
    checks.append(lambda _: None)
    assert push(store, server).sent == 1


def test_an_empty_message_refuses(store: Store, other: Store) -> None:
    store["k"] = "v"
    report = push(store, other.serve("127.0.0.1:0", secret=SECRET, check=lambda _: ""))
    assert report.held[0].reason == "rejected" and not other


@pytest.mark.parametrize("audit", [raising, later])
def test_a_failed_audit_lets_nothing_in(
    store: Store, other: Store, audit: Callable[[object], Any], caplog: pytest.LogCaptureFixture
) -> None:
    store["k"] = "v"
    server = other.serve("127.0.0.1:0", secret=SECRET, audit=audit)
    with pytest.raises(rangekv.SyncError) as caught:
        push(store, server)
    assert "private" not in str(caught.value) and not other
    assert "audit" in server.next_sync(60).error and caplog.records[0].exc_info


@pytest.mark.parametrize("name", ["check", "audit"])
def test_it_may_read_and_nothing_else(store: Store, other: Store, name: str) -> None:
    other["limit"] = "9"
    customers = other.open_documents("customers")
    customers["c1"] = {"city": "Oslo"}
    by_city = customers.open_index("city")
    by_value = other.open_index("by value", "v1", lambda key, value: [value])
    with rangekv.open(other.path) as second:  # The indexes fall behind.
        second["more"] = "9"
        second.open_documents("customers")["c2"] = {"city": "Oslo"}
    watcher, read, refused = other.watch(), [], []
    forbidden = [
        lambda: other.__setitem__("k", "v"),
        lambda: customers.patch("c1", {}),
        lambda: customers.open_index("name"),
        lambda: store.__setitem__("k", "v"),
        lambda: rangekv.open(other.path),
        lambda: other.reconcile(store),
        lambda: other.changes(wait=HOUR),
        lambda: server.close(),
        lambda: server.next_sync(),
        watcher.next_event,
        other.write,
        other.flush,
        other.compact,
        other.close,
    ]

    def function(argument: object) -> None:
        with other.snapshot() as snapshot:
            read.append(snapshot.open_documents("customers")["c1"])
        read.extend([other["limit"], list(other), len(other.open_documents("absent"))])
        read.extend([list(by_city.get("Oslo").keys()), list(by_value.get("9").keys())])
        read.append(len(list(other.changes())))
        for call in forbidden:
            try:
                call()
            except rangekv.BusyError:
                refused.append(call)

    server = other.serve("127.0.0.1:0", secret=SECRET, **{name: function})
    store["new"] = "v"
    assert push(store, server).sent == 1
    keys = [b"limit", b"more"]
    assert read == [{"city": "Oslo"}, b"9", keys, 0, [b"c1", b"c2"], keys, 4]
    assert refused == forbidden


def test_it_must_be_callable(store: Store) -> None:
    for name in "check", "audit":
        with pytest.raises(TypeError, match=f"^{name} must be callable"):
            store.serve("127.0.0.1:0", secret=SECRET, **{name: "file"})


# A server's thread is in a check, and has more to come, when the rest of the script starts.
BUSY = f"""
import gc, threading, time, rangekv

entered, then = threading.Event(), lambda: None

def check(write):
    entered.set()
    time.sleep(0.2)
    then()

hub, device = rangekv.open("hub"), rangekv.open("device")
device.update(a="1", b="2", c="3")
server = hub.serve("127.0.0.1:0", secret="{SECRET}", check=check)
follower = device.follow("tcp://" + server.address, secret="{SECRET}")
entered.wait()
"""

ENDINGS = {
    "exit": "",
    "exit while it reads": "then = lambda: list(hub.items())",
    "write": "hub['k'] = 'v'",
    "close the server": "then = lambda: hub.get('k'); server.close()",
    "close the store": "hub.close()",
    "drop": "del hub, server",
    "collect within it": """
        gc.disable()
        cycle = [hub, server]
        cycle.append(cycle)
        del hub, server, cycle
        collected = threading.Event()
        then = lambda: (gc.collect(), collected.set())
        collected.wait()
        rangekv.open("hub").clear()
    """,
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_nothing_hangs_or_crashes(ending: str, tmp_path: Path) -> None:
    ran = run_script(BUSY + textwrap.dedent(ENDINGS[ending]) + "\nprint('done')", tmp_path)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "done\n", "")


def test_without_any_logging_setup_the_traceback_is_printed(tmp_path: Path) -> None:
    ran = run_script(BUSY + "then = lambda: hub['k']\nhub.close()", tmp_path)
    assert ran.returncode == 0 and "Traceback" in ran.stderr and "ClosedError" in ran.stderr
