"""What calls report. A version is a record's time, in microseconds since the Unix epoch.

The native module gives the small classes' fields by position.
"""

from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, Literal


@dataclass(frozen=True)
class HeldBack:
    """A record that `side` received and did not apply."""

    tree: bytes
    key: bytes
    version: int
    reason: Literal["late", "future", "rejected"]
    side: Literal["here", "there"]
    can_drop: bool = False
    """Whether a full replica's purge makes it late, so that `late="drop"` would remove it."""
    message: str | None = None
    """Why it was rejected. It is the peer's text, so escape it where it is shown."""


@dataclass(frozen=True)
class Stranded:
    """A record that `side` keeps after a one-way sync, though the sender has purged past it."""

    tree: bytes
    key: bytes
    version: int
    side: Literal["here", "there"]
    is_firm: bool = False
    """Whether that purge was a full replica's. If not, the sender may never have held the key."""


@dataclass(frozen=True)
class FutureHorizon:
    """A purge that `side` did not adopt, because it is in its future."""

    tree: bytes
    horizon: int
    side: Literal["here", "there"]


@dataclass(frozen=True)
class LostGrant:
    """Keys from `start` up to `stop` that this client may no longer `read`, or `write`."""

    tree: bytes | None
    """None for every tree."""
    start: bytes
    stop: bytes | None
    read: bool
    write: bool


@dataclass(frozen=True)
class Replaced:
    """A live record of this store that a sync is about to overwrite or delete."""

    tree: bytes
    key: bytes
    version: int
    value: bytes
    is_reverted: bool = False
    """Whether it is a write that `rejected="revert"` gives up, and not one that has lost."""
    is_delete: bool = False
    """Whether it is a delete, with an empty value. Only a reverted record can be."""


@dataclass(frozen=True)
class Report:
    """What a sync did. The counts are complete, and the lists have up to 10,000 for each side."""

    sent: int
    """The records that changed the peer, which has them on disk."""
    received: int
    """The records that changed this store."""
    held_back: int
    """The records that either side did not apply. They need attention, and `held` names them."""
    replaced: int
    """The live records of this store that were overwritten or deleted."""
    removed: int
    """The live records that a mirror removed because the peer has no record of their keys."""
    evicted: int
    """The records, tombstones included, that `evict=True` forgot."""
    stranded: int
    """The records that a one-way sync left, though the sender has purged past them."""
    late_kept: int
    late_dropped: int
    bytes_sent: int
    bytes_received: int
    round_trips: int
    elapsed: timedelta
    held: list[HeldBack] = field(repr=False)
    stranded_records: list[Stranded] = field(repr=False)
    future_horizons: list[FutureHorizon]
    unsent: int = 0
    """This store's writes that the peer lacks, in ranges that are only pulled."""
    lost_grants: list[LostGrant] = field(default_factory=list)
    """What a sync with `granted=True` found to be granted no longer. The records there stay."""
    reverted: int = 0
    """This store's records that `rejected="revert"` has undone."""
    reverted_records: list[HeldBack] = field(default_factory=list, repr=False)
    """The rejections that it has acted on."""
    healed: int = 0
    """The damaged packs and manifests that an archive now does without."""


def sync_report(fields: dict[str, Any]) -> Report:
    """Makes a report of the native module's fields."""
    lists = {
        "held": HeldBack,
        "reverted_records": HeldBack,
        "stranded_records": Stranded,
        "future_horizons": FutureHorizon,
        "lost_grants": LostGrant,
    }
    for name, kind in lists.items():
        fields[name] = [kind(*row) for row in fields[name]]
    return Report(**fields)


@dataclass(frozen=True)
class Difference:
    """A key whose record is not the same in both stores."""

    tree: bytes
    key: bytes
    kind: Literal["only_here", "only_there", "different", "version_only"]
    version_here: int | None
    version_there: int | None
    winner: Literal["here", "there"] | None
    """The side whose record wins a sync, or None if only the values can tell."""


@dataclass(frozen=True)
class DiffReport:
    """How two stores differ. A tombstone counts as a record."""

    only_here: int
    only_there: int
    different: int
    version_only: int
    bytes_sent: int
    bytes_received: int
    round_trips: int
    elapsed: timedelta
    differences: list[Difference] = field(repr=False)
    """Up to 10,000 of the keys. `on_difference` sees them all."""

    @property
    def total(self) -> int:
        """The number of keys that differ in any way."""
        return self.only_here + self.only_there + self.different + self.version_only


@dataclass(frozen=True)
class Progress:
    """How far a sync or a diff has come."""

    records: int
    records_expected: int
    """How many there will be at least. It grows as differences are found."""
    bytes_sent: int
    bytes_received: int
    round_trips: int
    place_in_queue: int | None
    """The place, from 1, while a busy server keeps this side waiting."""


@dataclass(frozen=True)
class FollowStatus:
    """How a follower stands with its peer. The counts are since it began."""

    state: Literal["connecting", "syncing", "live", "waiting", "blocked", "stopped"]
    first_sync_done: bool
    lag: timedelta
    """For how long the two stores may have differed."""
    last_error: str | None
    repeats_syncs: bool
    """Whether the peer cannot be followed, so that plain syncs are repeated."""
    sent: int
    received: int
    held_back: int
    bytes_sent: int
    bytes_received: int
    refused_deletes: int = 0
    """The live keys that the limit on deletes counted when it blocked the follower."""
    unsent: int = 0
    """This store's writes that the peer lacks, in ranges that are only pulled."""


@dataclass(frozen=True)
class ServedSync:
    """A sync that a server has answered or refused. It has either a report or an error."""

    client: str | None
    """The client's name in the access file."""
    address: str
    report: Report | None
    error: str | None


@dataclass(frozen=True)
class Event:
    """A change to watched keys. After "lagged" or "drop_tree", which have no key, read afresh."""

    kind: Literal["insert", "remove", "evict", "lagged", "drop_tree"]
    key: bytes | None
    value: bytes | None


@dataclass(frozen=True)
class Summary:
    """What a range holds."""

    records: int
    tombstones: int
    fingerprint: bytes


@dataclass(frozen=True)
class PurgeReport:
    """How many tombstones were dropped, and the trees that keep theirs for a merge function."""

    dropped: int
    skipped_trees: list[bytes]
    dropped_weakly: int = 0
    """Those in ranges that this store's syncs leave out. The horizon there does not spread."""
    kept: int = 0
    """The old tombstones that stay, because their ranges have evicted or lost records."""


@dataclass(frozen=True)
class Damage:
    """Keys from `start` up to `stop` that are not as they were written."""

    tree: bytes | None
    """None for the file's own bookkeeping."""
    local: bool
    start: bytes
    stop: bytes | None
    detail: str


@dataclass(frozen=True)
class Repairs:
    """What a repair found, and what became of it."""

    repaired: list[Damage]
    """The ranges that have exactly the records that they had."""
    lost: list[Damage]
    """The ranges that can be read again, but of which nothing proves that all records are back."""
    bytes_sent: int
    bytes_received: int


@dataclass(frozen=True)
class RestoreChange:
    """A key in which a restore has found a difference, and what becomes of it."""

    tree: bytes
    key: bytes
    kind: Literal["add", "replace", "rewrite", "delete", "keep", "overtaken"]


@dataclass(frozen=True)
class RestoreReport:
    """What a restore did, or in a dry run would do."""

    written: int
    deleted: int
    kept: int
    """The keys that the backup lacks and that stay, because it may never have had them."""
    overtaken: int
    """The keys that stay because someone else wrote them while the restore ran."""
    postdated: int
    """The keys that got a version in the future, to beat the one that they had.

    Peers hold these back until the store's clock is repaired.
    """
    missed_latest: bool = False
    """Whether it went back to a past state of an archive whose latest one is damaged.

    Keys that only the archive has may then still come with a later sync.
    """


@dataclass(frozen=True)
class ArchiveState:
    """A state to which an archive can go back."""

    time: int
    """When a sync left it, by the writer's clock. `restore` and `prune` take it as it is."""
    added: int
    """The records and tombstones that this sync added; 0 for the oldest state after a prune."""


@dataclass(frozen=True)
class DamagedFile:
    """A file of an archive that is not as it was written."""

    name: str
    """Its path within the archive."""
    problem: str
    """What is wrong, such as "is missing"."""


@dataclass(frozen=True)
class ArchiveCheck:
    """What `Archive.verify` found."""

    damaged: list[DamagedFile]
    """If there are none, the archive is sound."""
    is_latest_whole: bool
    """Whether the latest state can be read all the same."""
    states: int
    """The states to which it can go back."""
    lost_states: int
    """The earlier states that were lost to damage which has since been healed or given up."""
    proved_ranges: int
    """The ranges whose records have the fingerprint that their last writer gave."""
    bytes_read: int


@dataclass(frozen=True)
class PruneReport:
    """What `Archive.prune` did."""

    removed_files: int
    removed_bytes: int
    written_bytes: int
    """The size of what it wrote in their place."""
    oldest: int | None
    """The time of the oldest state that is left, if there is any state."""
