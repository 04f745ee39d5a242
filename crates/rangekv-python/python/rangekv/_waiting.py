"""Waiting for the native module: in short steps that let signals be handled, or in asyncio."""

import atexit
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar

from . import _arguments as check
from . import _core

if TYPE_CHECKING:
    import asyncio

T = TypeVar("T")

_STEP = timedelta(milliseconds=50)
_IDLE = timedelta(seconds=1)


def wait(step: Callable[[timedelta], T | None], timeout: check.Duration | None) -> T | None:
    """Repeats `step` until it gives something, or the time is up."""
    limit = check.optional(check.duration, timeout, "timeout")
    started = time.monotonic()
    while True:
        waited = timedelta(seconds=time.monotonic() - started)
        left = _STEP if limit is None else max(limit - waited, timedelta())
        outcome = step(min(left, _STEP))
        if outcome is not None or not left:
            return outcome


class _Dispatcher:
    """One thread that wakes the tasks of all event loops. It runs while any of them waits."""

    def __init__(self) -> None:
        self.wakeups = _core.Wakeups()
        self._lock = threading.RLock()
        self._waiting: dict[int, set[asyncio.Future[None]]] = {}
        self._running = False

    def add(self, number: int, future: "asyncio.Future[None]") -> None:
        with self._lock:
            self._waiting.setdefault(number, set()).add(future)
            if not self._running:
                threading.Thread(target=self._run, name="rangekv-asyncio", daemon=True).start()
                self._running = True

    def remove(self, number: int, future: "asyncio.Future[None]") -> None:
        with self._lock:
            futures = self._waiting.get(number, set())
            futures.discard(future)
            if not futures:
                self._waiting.pop(number, None)

    def _run(self) -> None:
        while True:
            number = self.wakeups.wait(_IDLE)
            with self._lock:
                if number is None and not self._waiting:
                    self._running = False
                    return
                futures = list(self._waiting.get(number or 0, ()))
            for future in futures:
                with suppress(RuntimeError):  # Its loop is closed.
                    future.get_loop().call_soon_threadsafe(_finish, future)


def _finish(future: "asyncio.Future[None]") -> None:
    if not future.done():
        future.set_result(None)


async def ready(pending: _core.Pending) -> tuple[Any, bytes | None, bytes | None]:
    """Awaits the next event. None is lost if the task is cancelled."""
    import asyncio

    # A steady flow of events must not keep other tasks from running.
    await asyncio.sleep(0)
    while True:
        dispatcher, future = _dispatcher, asyncio.get_running_loop().create_future()
        try:
            dispatcher.add(id(pending), future)
            if event := pending.poll(dispatcher.wakeups, id(pending)):
                return event
            await future
        finally:
            dispatcher.remove(id(pending), future)


def _start_child() -> None:
    global _dispatcher
    _core.count_fork()
    _core.set_main_thread(threading.get_ident())
    _dispatcher = _Dispatcher()


_dispatcher = _Dispatcher()
_core.set_main_thread(threading.main_thread().ident or 0)
atexit.register(_core.end_callbacks)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_child)
