"""Stores in a folder of the test's own."""

import socket
from collections.abc import Iterator
from pathlib import Path

import pytest

import rangekv
from support import HOUR


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch: pytest.MonkeyPatch) -> None:
    """Tests use only loopback, so no proxy of the developer's network may get their connections."""
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def store(tmp_path: Path) -> Iterator[rangekv.Store]:
    with rangekv.open(tmp_path / "a.rkv", lock_timeout=HOUR) as store:
        yield store


@pytest.fixture
def other(tmp_path: Path) -> Iterator[rangekv.Store]:
    with rangekv.open(tmp_path / "b.rkv", lock_timeout=HOUR) as store:
        yield store


@pytest.fixture
def silent_peer() -> Iterator[str]:
    """A port that takes connections, and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"
