"""An embedded, crash-safe, ordered key-value store whose replicas reconcile.

with rangekv.open("a.rkv") as store:
    store["key"] = "value"
    report = store.reconcile("b.rkv")
"""

from . import _core, codecs
from ._archive import Archive
from ._clients import ClientStatus
from ._errors import (
    BusyError,
    ClosedError,
    CorruptError,
    DamagedArchiveError,
    EncryptionKeyError,
    Error,
    FileError,
    InvalidError,
    MissingError,
    NotSyncedError,
    ReadOnlyError,
    StaleCursorError,
    SyncError,
)
from ._json import JsonView, JsonWriter
from ._live import Follower, Server, Watcher
from ._reports import (
    ArchiveCheck,
    ArchiveState,
    Damage,
    DamagedFile,
    Difference,
    DiffReport,
    Event,
    FollowStatus,
    FutureHorizon,
    HeldBack,
    LostGrant,
    Progress,
    PruneReport,
    PurgeReport,
    Repairs,
    Replaced,
    Report,
    RestoreChange,
    RestoreReport,
    ServedSync,
    Stranded,
    Summary,
)
from ._scans import Items, Keys, Values
from ._store import Store, keygen, open
from ._sync import SyncOptions, SyncRange
from ._trees import Snapshot, Transaction, Tree
from ._typed.documents import Documents, DocumentWriter
from ._typed.index import Index, Records
from ._typed.tree import TypedTree
from ._typed.views import TypedView, TypedWriter
from ._views import View, Writer
from ._writes.changes import Change, Changes
from ._writes.checks import AuditEntry, IncomingWrite

__version__: str = _core.VERSION

__all__ = [
    "Archive",
    "ArchiveCheck",
    "ArchiveState",
    "AuditEntry",
    "BusyError",
    "Change",
    "Changes",
    "ClientStatus",
    "ClosedError",
    "CorruptError",
    "Damage",
    "DamagedArchiveError",
    "DamagedFile",
    "DiffReport",
    "Difference",
    "DocumentWriter",
    "Documents",
    "EncryptionKeyError",
    "Error",
    "Event",
    "FileError",
    "FollowStatus",
    "Follower",
    "FutureHorizon",
    "HeldBack",
    "IncomingWrite",
    "Index",
    "InvalidError",
    "Items",
    "JsonView",
    "JsonWriter",
    "Keys",
    "LostGrant",
    "MissingError",
    "NotSyncedError",
    "Progress",
    "PruneReport",
    "PurgeReport",
    "ReadOnlyError",
    "Records",
    "Repairs",
    "Replaced",
    "Report",
    "RestoreChange",
    "RestoreReport",
    "ServedSync",
    "Server",
    "Snapshot",
    "StaleCursorError",
    "Store",
    "Stranded",
    "Summary",
    "SyncError",
    "SyncOptions",
    "SyncRange",
    "Transaction",
    "Tree",
    "TypedTree",
    "TypedView",
    "TypedWriter",
    "Values",
    "View",
    "Watcher",
    "Writer",
    "codecs",
    "keygen",
    "open",
]
