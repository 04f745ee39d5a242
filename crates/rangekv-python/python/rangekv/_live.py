"""What runs in the background until it or its store is closed: watchers, servers and followers."""

from contextlib import suppress
from typing import TYPE_CHECKING

from . import _arguments as check
from . import _core
from ._arguments import AnyPath, Duration
from ._errors import ClosedError, NotSyncedError
from ._reports import Event, FollowStatus, Report, ServedSync, sync_report
from ._sync import TreeWarning
from ._waiting import ready, wait

if TYPE_CHECKING:
    from typing_extensions import Self


class Background:
    """It can be closed from any thread, and by a `with` block."""

    _native: _core.Pending | _core.Server | _core.Follower
    _closed_by_caller = False

    def close(self) -> None:
        """Stops it, and waits until it has stopped."""
        self._closed_by_caller = True
        self._native.close()

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Watcher(Background):
    """The changes under a prefix, for `for` or `async for`. Either ends when it is closed.

    It compares states, so of several quick writes to a key it may report only the last.
    """

    _native: _core.Pending

    def __init__(self, native: _core.Pending) -> None:
        self._native = native

    def next_event(self, timeout: Duration | None = None) -> Event | None:
        """The next event, or None if there is none within `timeout`."""
        event = wait(self._native.wait, timeout)
        return Event(*event) if event else None

    def __iter__(self) -> "Self":
        return self

    def __next__(self) -> Event:
        try:
            event = self.next_event()
        except ClosedError:
            if not self._closed_by_caller:
                raise
            event = None
        if event is None:
            raise StopIteration
        return event

    def __aiter__(self) -> "Self":
        return self

    async def __anext__(self) -> Event:
        try:
            return Event(*await ready(self._native))
        except ClosedError:
            if not self._closed_by_caller:
                raise
            raise StopAsyncIteration from None


class Server(Background):
    """Answers syncs on threads of its own, which need the GIL only for your functions."""

    _native: _core.Server

    def __init__(self, native: _core.Server) -> None:
        self._native = native

    @property
    def address(self) -> str:
        """The HOST:PORT that it listens on, with the real port if it was given port 0."""
        return self._native.address

    @property
    def metrics_address(self) -> str | None:
        """The same for `GET /metrics`, or None without `metrics_listen`."""
        return self._native.metrics_address

    def metrics(self) -> str:
        """Its metrics in Prometheus' text format, for an application that serves its own."""
        return self._native.metrics()

    def next_sync(self, timeout: Duration | None = None) -> ServedSync | None:
        """The next sync that has ended, or None after `timeout`.

        Up to 256 wait to be read. While those list 10,000 records, further reports list only a few.
        """
        served = wait(self._native.wait, timeout)
        if served is None:
            return None
        client, address, report, error = served
        return ServedSync(client, address, sync_report(report) if report else None, error)

    def serve_forever(self) -> None:
        """Waits until the server or its store is closed, or until Ctrl-C."""
        with suppress(ClosedError):
            while True:
                self.next_sync()

    def set_access(self, access_file: AnyPath) -> None:
        """Replaces the clients and their rights with those of an access file."""
        self._native.set_access(check.path(access_file, "access_file"))

    def __repr__(self) -> str:
        return f"<rangekv.Server on {self.address}>"


class Follower(Background):
    """Keeps a store and one peer equal, and connects again whenever the link fails."""

    _native: _core.Follower

    def __init__(self, native: _core.Follower, warning: TreeWarning) -> None:
        self._native, self._warning = native, warning

    def status(self) -> FollowStatus:
        """Its state, lag, last error and counts."""
        self._warning.give(self._native)
        return FollowStatus(**self._native.status())

    def wait_synced(self, timeout: Duration | None = None) -> None:
        """Waits until the peer has on disk all that this store has committed in scope by now.

        It raises `NotSyncedError` after `timeout`, and `SyncError` if the peer holds a record back
        or the follower has stopped.
        """
        self._wait(self._native.synced(), timeout)
        self._warning.give(self._native)

    def wait_first_sync(self, timeout: Duration | None = None) -> None:
        """Waits until this store has what the peer had when the follower reached it."""
        self._wait(self._native.first_sync(), timeout)
        self._warning.give(self._native)

    async def synced(self) -> None:
        """`wait_synced` for asyncio."""
        await ready(self._native.synced())
        self._warning.give(self._native)

    async def first_sync(self) -> None:
        """`wait_first_sync` for asyncio."""
        await ready(self._native.first_sync())
        self._warning.give(self._native)

    def next_event(self, timeout: Duration | None = None) -> FollowStatus | Report | None:
        """The next change of state, or report of records that need attention.

        It gives None after `timeout`, or if the follower has stopped. The latest 256 are kept.
        """
        event = wait(self._native.wait, timeout)
        self._warning.give(self._native)
        match event:
            case ("status", fields):
                return FollowStatus(**fields)
            case ("report", fields):
                return sync_report(fields)
            case _:
                return None

    def retry_now(self) -> None:
        """Ends a pause between tries, and replaces a link that does not answer within a second."""
        self._native.retry_now()

    def _wait(self, goal: _core.Pending, timeout: Duration | None) -> None:
        if wait(goal.wait, timeout) is None:
            status = self.status()
            why = f", after: {status.last_error}" if status.last_error else ""
            raise NotSyncedError(f"not synced in time: the follower is {status.state}{why}")
