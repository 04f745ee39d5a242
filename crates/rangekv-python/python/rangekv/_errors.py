"""The exceptions. The native module raises them too, so none has an `__init__` in Python."""

from ._reports import DamagedFile, Report


class Error(Exception):
    """The base of all of rangekv's exceptions."""


class BusyError(Error):
    """Another user of the store did not make way in time, or this thread's own transaction.

    A merge function or an index function gets it for any use of a store. A check or an audit gets
    it for any but a read.
    """


class ClosedError(Error, ValueError):
    """A closed store, snapshot, watcher, server or follower was used, or a finished transaction."""


class CorruptError(Error):
    """The store's file does not hold what was written to it."""


class EncryptionKeyError(Error):
    """A store's key or an archive's secret is missing or wrong, or one was given in vain.

    Nothing is damaged.
    """


class FileError(Error, OSError):
    """A file cannot be used: the system refused, the disk is full, or it is not a store."""


class MissingError(FileError, FileNotFoundError):
    """A store, an archive or another file that must exist does not."""


class InvalidError(Error, ValueError):
    """A value is not allowed: a key that is too long, a malformed peer, or data that is no JSON."""


class ReadOnlyError(Error):
    """The store is open for reading only, or the archive is on a static host."""


class StaleCursorError(Error):
    """The changes since a cursor cannot be told exactly.

    Start again without a cursor, and forget the keys that you then do not get.
    """


class SyncError(Error):
    """A sync or a diff failed. What had arrived stays, and the next sync goes on from there."""

    report: Report | None = None
    """What the other trees did, if the failure is a tree that needs a merge function."""


class DamagedArchiveError(SyncError):
    """Files of an archive are missing, cut or changed, or still on their way."""

    @property
    def files(self) -> list[DamagedFile]:
        """Those that the call has met. `Archive.verify` finds them all."""
        return [DamagedFile(*row) for rows in self.args[1:2] for row in rows]

    def __str__(self) -> str:
        return "".join(map(str, self.args[:1]))


class NotSyncedError(SyncError, TimeoutError):
    """A wait for a follower has timed out. The follower goes on."""


def add_note(error: BaseException, note: str) -> None:
    """Adds a line to the traceback, from Python 3.11 on, unless it is there already."""
    notes = vars(error).setdefault("__notes__", [])
    if note not in notes:
        notes.append(note)


# Tracebacks then show the names that users write.
for _class in list(globals().values()):
    if isinstance(_class, type) and issubclass(_class, Error):
        _class.__module__ = "rangekv"
