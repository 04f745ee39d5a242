"""What several test files share."""

import os
import signal
import subprocess
import sys
import sysconfig
import textwrap
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

# Longer than a test may take, so a wait of this length passes only if something ends it.
HOUR = 3600
SECRET = "0123456789abcdef0123456789abcdef"
COMMAND = str(Path(sysconfig.get_path("scripts")) / "rangekv")


def run_script(source: str, folder: Path) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-c", textwrap.dedent(source)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)


def is_open(path: Path) -> bool:
    """Whether this process has a descriptor or a mapping of the file."""
    if not Path("/proc/self/fd").exists():
        pytest.skip("needs /proc")
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if os.path.samefile(descriptor, path):
                return True
    return str(path) in Path("/proc/self/maps").read_text()


@contextmanager
def ctrl_c() -> Iterator[None]:
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        yield
    signal.signal(signal.SIGINT, before)
