"""What the package tells the system and the program around it."""

import re
import sys
from importlib.metadata import distribution
from pathlib import Path

import pytest

import rangekv
from rangekv import Store
from support import run_script

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="concerns Linux")


def test_dropped_commits_are_a_warning(other: Store, tmp_path: Path) -> None:
    with rangekv.open(tmp_path / "a.rkv", durable=False) as store:
        store["key"] = "value"
        # A copy that has the root slots, and not the pages that they lead to.
        (copy := tmp_path / "copy.rkv").write_bytes(store.path.read_bytes()[: 16 << 10])
    for call in [
        lambda: rangekv.open(copy, read_only=True).close(),
        lambda: other.diff(copy),
        lambda: other.reconcile(copy, direction="pull"),
        lambda: other.follow(copy, direction="pull").close(),
    ]:
        with pytest.warns(RuntimeWarning, match="unsynced commits were dropped") as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(RuntimeWarning):
        opened = rangekv.open(copy)
    with opened, pytest.warns(RuntimeWarning, match="dropped"):
        assert opened.verify() == []


@on_linux
def test_the_wheel_names_the_c_library_that_it_needs() -> None:
    tags = re.findall(r"Tag: .*-(.*)", distribution("rangekv").read_text("WHEEL") or "")
    assert tags
    assert all(tag.startswith(("manylinux", "musllinux")) for tag in tags)
    library = Path(rangekv._core.__file__).read_bytes()
    needed = max(map(int, re.findall(rb"\0GLIBC_2\.(\d+)", library)), default=0)
    assert all(int(minor) >= needed for minor in re.findall(r"manylinux_2_(\d+)", " ".join(tags)))


@on_linux
def test_a_library_that_has_set_the_signal_handler_outlasts_dlclose(tmp_path: Path) -> None:
    script = """
        import _ctypes, ctypes, os, sys, threading

        def use():
            import rangekv
            with rangekv.open("a.rkv") as store:
                for _ in range(3000):
                    store.get("key")

        # A thread that has used the library keeps it loaded, for as long as it lives.
        thread = threading.Thread(target=use)
        thread.start()
        thread.join()
        while len(os.listdir("/proc/self/task")) > 1:
            pass
        path = os.path.realpath(sys.modules["rangekv._core"].__file__)
        handle = ctypes.CDLL(path)._handle
        _ctypes.dlclose(handle)
        _ctypes.dlclose(handle)
        os._exit(0 if path in open("/proc/self/maps").read() else 3)
    """
    done = run_script(script, tmp_path)
    assert done.returncode == 0, done.stderr
