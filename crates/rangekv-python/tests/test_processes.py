"""multiprocessing, the interpreter's exit, and the command."""

import multiprocessing
import os
import pickle
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import rangekv
from rangekv import Store
from support import COMMAND, SECRET, is_open, run_script

METHODS = multiprocessing.get_all_start_methods()


def fill(tree: rangekv.Tree, name: str) -> int:
    for n in range(20):
        tree[f"{name}/{n}"] = tree["seed"]
    return os.getpid()


@pytest.mark.parametrize("method", METHODS)
def test_workers_reopen_a_store(
    method: str, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    context = multiprocessing.get_context(method)
    monkeypatch.chdir(tmp_path)
    with rangekv.open("a.rkv") as store:
        monkeypatch.chdir(tmp_path.parent)
        tree = store.open_tree("x")
        store["seed"] = tree["seed"] = "1"
        workers = [context.Process(target=fill, args=(it, "process")) for it in (store, tree)]
        for worker in workers:
            worker.start()
        fill(store, "parent")
        with context.Pool(2) as pool:
            assert os.getpid() not in pool.starmap(fill, [(store, "pool"), (tree, "pool")])
        for worker in workers:
            worker.join()
            assert worker.exitcode == 0
        assert (len(store), len(tree), store.verify()) == (61, 41, [])


def test_an_unpickled_store_keeps_its_options_and_makes_no_file(store: Store) -> None:
    pickled = pickle.dumps(rangekv.open(store.path, read_only=True))
    assert pickle.loads(pickled).read_only
    with pytest.raises(TypeError):
        pickle.dumps(store.snapshot())
    store.close()
    store.path.unlink()
    orphan = pickle.loads(pickled)
    with pytest.raises(rangekv.MissingError):
        len(orphan)


@pytest.mark.skipif("fork" not in METHODS, reason="needs fork")
def test_a_child_of_fork_cannot_harm_what_it_inherits(store: Store, other: Store) -> None:
    store["a"] = "1"
    server, watcher = store.serve("127.0.0.1:0", secret=SECRET), store.watch()
    snapshot, scan, txn = store.snapshot(), iter(store), store.write()
    txn["b"] = "2"

    def child() -> None:
        assert not is_open(store.path)
        for call in txn.commit, snapshot.first, scan.__next__, watcher.__next__, server.next_sync:
            with pytest.raises(rangekv.ClosedError, match="forked"):
                call()
        assert dict(store) == {b"a": b"1"}
        for it in server, watcher, snapshot, store:
            it.close()
        assert not is_open(store.path)

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode == 0
    txn.commit()
    assert (next(watcher).key, dict(snapshot)) == (b"b", {b"a": b"1"})
    assert other.reconcile(f"tcp://{server.address}", secret=SECRET).received == 2


BUSY_AT_EXIT = """
    import asyncio, atexit, threading, time
    atexit.register(lambda: print(len(b.open_tree("last")), end=""))
    import rangekv
    a, b, c = (rangekv.open(name, durable=False, lock_timeout=3600) for name in "abc")
    a.update([(b"%04d" % n, b"") for n in range(2000)])
    server = a.serve("127.0.0.1:0", secret="x" * 16)
    follower = b.follow("tcp://" + server.address, secret="x" * 16)
    txn, scan = c.write(), iter(a)

    async def watch():
        async for _ in a.watch():
            pass

    def forever(call):
        while True:
            call()

    for call in [
        lambda: a.get("0001"),
        lambda: a.update(k=str(time.time())),
        lambda: list(a.items()),
        lambda: a.diff(c, on_difference=lambda _: time.sleep(0.001)),
        lambda: list(a.watch()),
        lambda: asyncio.run(watch()),
        c.write,
        server.serve_forever,
    ]:
        threading.Thread(target=forever, args=[call], daemon=True).start()

    class Closer:
        def __del__(self, stores=(a, b, c)):
            for store in stores:
                store.close()
"""


@pytest.mark.parametrize("ending", ["", "import sys; sys.closer = Closer()", "raise SystemExit"])
def test_the_interpreter_exits_amid_any_calls(ending: str, tmp_path: Path) -> None:
    # The threads end quietly if the finalizer's close reaches them first.
    quiet = "threading.excepthook = lambda _: None" if "Closer" in ending else ""
    ran = run_script(f"{BUSY_AT_EXIT}\n    {quiet}\n    time.sleep(0.3)\n    {ending}", tmp_path)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "0", "")
    with rangekv.open(tmp_path / "a") as store:
        assert len(store) >= 2000 and store.verify() == []


@pytest.mark.parametrize("command", [[COMMAND], [sys.executable, "-m", "rangekv"]])
def test_the_command_is_installed(store: Store, command: list[str]) -> None:
    def run(*arguments: str | bytes | Path) -> tuple[int, bytes]:
        ran = subprocess.run([*command, *arguments], capture_output=True)
        return ran.returncode, ran.stdout

    assert run("--version") == (0, f"rangekv {rangekv.__version__}\n".encode())
    assert run("put", store.path, b"\xff", "value")[0] == 0
    assert store[b"\xff"] == run("get", store.path, b"\xff")[1].strip() == b"value"
    assert (run("get", store.path, "absent")[0], run("no-such-command")[0]) == (1, 2)


def test_ctrl_c_ends_the_command(store: Store, tmp_path: Path) -> None:
    os.mkfifo(rows := tmp_path / "rows.jsonl")
    with (
        subprocess.Popen(
            [COMMAND, "import", store.path, rows, "--key", "id"],
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process,
        rows.open("w"),
    ):
        process.send_signal(signal.SIGINT)
        assert process.wait() == -signal.SIGINT


@pytest.mark.parametrize("page", ["README.md", "docs/reference/python.md"])
def test_the_manuals_examples_run(page: str, tmp_path: Path) -> None:
    text = (Path(__file__).parents[3] / page).read_text(encoding="utf-8")
    examples = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    ran = run_script("\n".join(examples), tmp_path)
    assert examples and (ran.returncode, ran.stderr) == (0, "")


@pytest.mark.skipif(os.name != "posix", reason="closes descriptors with the shell")
def test_the_command_without_standard_streams_harms_no_file(store: Store, tmp_path: Path) -> None:
    store["key"] = "value"
    script = '"$0" -v export "$1" -o "$2" <&- >&- 2>&-'
    subprocess.run(["sh", "-c", script, COMMAND, store.path, tmp_path / "out"], check=True)
    assert len((tmp_path / "out").read_text().splitlines()) == 1 and store["key"] == b"value"
