"""Archives: as peers, as the past of a store, and when they are damaged."""

import errno
import pickle
import socket
import threading
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta, timezone
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import rangekv
from rangekv import Archive, DamagedFile, Store
from support import HOUR, SECRET, ctrl_c


@pytest.fixture
def folder(tmp_path: Path) -> Path:
    return tmp_path / "archive"


@pytest.fixture
def archive(folder: Path) -> Archive:
    archive = Archive(f"dir://{folder}")
    archive.init()
    return archive


@pytest.fixture
def static_host(tmp_path: Path) -> Iterator[str]:
    handler = partial(SimpleHTTPRequestHandler, directory=str(tmp_path))
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield f"http://127.0.0.1:{server.server_port}/archive"
        server.shutdown()
        thread.join()


@pytest.fixture
def silent_host(monkeypatch: pytest.MonkeyPatch) -> Iterator[str]:
    """It takes connections and never answers, and is also the endpoint of every bucket."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
            monkeypatch.setenv(name, address)
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION"):
            monkeypatch.setenv(name, "made-up")
        monkeypatch.delenv("AWS_PROFILE", raising=False)
        yield address


def lose_the_pack(folder: Path) -> list[DamagedFile]:
    (pack,) = (folder / "packs").iterdir()
    pack.unlink()
    return [DamagedFile(f"packs/{pack.name}", "is missing")]


def test_an_archive_or_its_address_is_a_peer(
    store: Store, other: Store, archive: Archive, folder: Path
) -> None:
    store["a"], other["b"] = "1", "2"
    assert store.reconcile(archive).sent == 1
    assert other.diff(f"dir://{folder}").total == 2
    report = other.reconcile(f"dir://{folder}")
    assert (report.sent, report.received, report.healed) == (1, 1, 0)
    with store.follow(archive) as follower:
        follower.wait_first_sync()
        store["c"] = "3"
        follower.wait_synced()
    other.reconcile(archive, direction="mirror")
    assert dict(store) == dict(other) == {b"a": b"1", b"b": b"2", b"c": b"3"}
    assert store.repair(archive).lost == []
    with other.serve("127.0.0.1:0", secret=SECRET) as server:
        assert store.repair(archive, f"tcp://{server.address}", secret=SECRET).lost == []


def test_a_secret_is_needed_only_if_it_was_made_with_one(
    store: Store, other: Store, folder: Path, tmp_path: Path
) -> None:
    rangekv.keygen(key := tmp_path / "archive.key")
    address = f"dir://{folder}"
    archive = Archive(address, secret_file=key)
    archive.init()
    store["key"] = "value"
    store.reconcile(address, secret=key.read_bytes())
    assert other.restore(address, secret_file=key).written == 1
    assert pickle.loads(pickle.dumps(archive)).verify().damaged == []
    for call in [Archive(address).list, lambda: store.reconcile(address, secret=SECRET)]:
        with pytest.raises(rangekv.EncryptionKeyError):
            call()
    with pytest.raises(rangekv.InvalidError, match="give secret_file to the Archive"):
        store.reconcile(Archive(address), secret_file=key)
    with pytest.raises(TypeError, match="secret_file"):
        pickle.dumps(Archive(address, secret=SECRET))
    assert repr(Archive("https://me:word@host/a@b")) == "rangekv.Archive('https://host/a@b')"


def test_going_back_outlasts_the_next_sync(store: Store, other: Store, archive: Archive) -> None:
    store["key"] = "good"
    store.reconcile(archive)
    between = datetime.now(timezone.utc)
    store.update({"key": "bad", "new": "bad"})
    store.reconcile(archive)
    other.reconcile(archive)
    first, second = archive.list()
    assert (first.added, second.added) == (1, 2)

    changes = []
    store.restore(archive, at=between, dry_run=True, on_change=changes.append)
    assert [it.kind for it in changes] == ["replace", "delete"]
    with pytest.raises(rangekv.InvalidError, match="no records yet"):
        store.restore(archive, at=timedelta(days=1))
    report = store.restore(archive, at=first.time)
    assert (report.written, report.deleted, report.missed_latest) == (1, 1, False)
    store.reconcile(archive)
    other.reconcile(archive)
    assert dict(store) == dict(other) == {b"key": b"good"}

    pruned = archive.prune(second.time)
    assert pruned.removed_files > 0 and pruned.oldest == second.time
    assert archive.verify().states == len(archive.list()) == 2
    with pytest.raises(rangekv.InvalidError, match="pruned"):
        store.restore(archive, at=first.time)


@pytest.mark.parametrize("scheme", [{}, {"scheme": "ristretto", "label_secret": SECRET}])
def test_a_new_store_is_filled(
    archive: Archive, other: Store, tmp_path: Path, scheme: dict[str, str]
) -> None:
    with rangekv.open(tmp_path / "lost.rkv", **scheme) as lost:
        lost.open_documents("orders")["o1"] = {"status": "open"}
        lost.reconcile(archive)
        fingerprint = lost.fingerprint_all_trees()
    with rangekv.open(tmp_path / "new.rkv", **scheme) as new:
        assert new.restore(archive, trees=["orders"]).written == 1
        assert new.fingerprint_all_trees() == fingerprint
    other.restore(archive)
    assert other.open_documents("orders")["o1"] == {"status": "open"}
    with pytest.raises(rangekv.InvalidError, match='has a tree named "misspelt"'):
        other.restore(archive, trees=["misspelt"])


def test_damage_is_named_and_healed(
    store: Store, other: Store, archive: Archive, folder: Path
) -> None:
    store["key"] = "value"
    store.reconcile(archive)
    lost = lose_the_pack(folder)
    check = archive.verify()
    assert (check.damaged, check.is_latest_whole) == (lost, False)
    with pytest.raises(rangekv.DamagedArchiveError, match=r"^the archive .* heal=True") as caught:
        other.reconcile(archive)
    assert caught.value.files == pickle.loads(pickle.dumps(caught.value)).files == lost
    assert store.reconcile(archive, heal=True).healed == 1
    assert archive.verify().damaged == []
    assert other.reconcile(archive).received == 1


def test_damage_can_be_given_up(store: Store, archive: Archive, folder: Path) -> None:
    store["key"] = "value"
    store.reconcile(archive)
    lost = lose_the_pack(folder)
    assert archive.give_up_damaged() == lost
    assert archive.verify().damaged == []


def test_a_list_warns_of_the_states_that_it_lacks(
    store: Store, archive: Archive, folder: Path
) -> None:
    for value in "12":
        store["key"] = value
        store.reconcile(archive)
    assert archive.drop_future() == 0
    middle = sorted((folder / "manifests").iterdir())[1]
    middle.write_bytes(b"cut")
    with pytest.warns(RuntimeWarning, match=middle.name):
        assert len(archive.list()) == 1


def test_a_static_host_is_only_read(
    store: Store, other: Store, archive: Archive, static_host: str
) -> None:
    store["key"] = "value"
    store.reconcile(archive)
    assert other.reconcile(static_host, direction="pull").received == 1
    assert Archive(static_host).list() == archive.list()
    with pytest.raises(rangekv.ReadOnlyError):
        Archive(static_host).prune(timedelta())


def test_a_change_of_directory_leads_to_no_other_archive(
    archive: Archive, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.chdir(tmp_path)
    relative = Archive("dir://archive")
    monkeypatch.chdir(tmp_path.parent)
    assert relative.list() == []


def test_mistakes_are_refused(
    store: Store, other: Store, archive: Archive, tmp_path: Path, silent_host: str
) -> None:
    (empty := tmp_path / "empty.pem").touch()
    secure = silent_host.replace("http", "https")
    mistakes: list[tuple[type[Exception], Callable[[], object]]] = [
        (rangekv.MissingError, lambda: store.reconcile(f"dir://{tmp_path}/unmounted")),
        (rangekv.MissingError, Archive(f"dir://{tmp_path}/no/parent").init),
        (rangekv.MissingError, Archive(secure, ca_file=tmp_path / "missing.pem").list),
        (rangekv.InvalidError, lambda: store.diff(secure, ca_file=empty)),
        (rangekv.InvalidError, lambda: Archive(str(tmp_path))),
        (rangekv.InvalidError, lambda: store.reconcile("dir://")),
        (rangekv.InvalidError, lambda: store.restore(other, at=timedelta(days=1))),
        (rangekv.SyncError, lambda: store.reconcile("s3://bucket/prefix", timeout=0.1)),
        (TypeError, lambda: archive.prune(1.5)),
        (TypeError, lambda: store.reconcile(archive, heal=1)),
    ]
    for kind, call in mistakes:
        with pytest.raises(kind):
            call()
    with pytest.raises(rangekv.FileError, match="already") as caught:
        archive.init()
    assert caught.value.errno == errno.EEXIST


def test_ctrl_c_ends_each_call(store: Store, silent_host: str) -> None:
    bucket = Archive("s3://bucket/prefix")
    for call in [
        bucket.init,
        bucket.give_up_damaged,
        lambda: bucket.prune(timedelta()),
        Archive(silent_host).list,
        Archive(silent_host).verify,
        lambda: store.reconcile(bucket, timeout=HOUR),
        lambda: store.restore(silent_host),
    ]:
        started = datetime.now()
        with ctrl_c():
            call()
        # The host's silence would end it too, after a minute.
        assert datetime.now() - started < timedelta(seconds=30)
