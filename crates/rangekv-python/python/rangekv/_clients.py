"""A hub's list of its named clients. It is a hint for the operator, and no sync reads it."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from . import _arguments as check
from ._reports import HeldBack


@dataclass(frozen=True)
class ClientStatus:
    """What a hub knows of one client. Times are by its clock, in microseconds like versions."""

    name: str
    """Its name in the access file."""
    last_contact: int | None
    """When it last proved its secret, or was heard as a follower. None if it has never come."""
    last_sync: int | None
    """When its last complete sync began, whatever its scope and direction. A diff is none.

    For a follower it is when the two were last known to be in step.
    """
    last_pull: int | None
    """The same for the syncs that were not only pushes, and so could bring it deletes."""
    is_following: bool
    """Whether it is connected as a follower. After a crash that stays for up to three minutes."""
    release: str | None
    """Its release of rangekv, such as "0.3.0". Older ones tell only "0.1" or "0.2"."""
    address: str | None
    """Where it last came from."""
    secret_file: str | None
    """The file of the secret that it last used, as the access file names that."""
    held_back: int
    """The records that either side holds back, as of the last sync that sent to that side."""
    held: list[HeldBack] = field(repr=False)
    """The first few of them. "here" is the hub."""

    def has_synced_since(self, time: datetime | timedelta) -> bool:
        """Whether it has synced since a time or an age, or is a follower that is in step.

        For a client that has ever pulled, a push does not count. A purge up to that time warns of
        the clients for which this is false.
        """
        since = check.version(time, "time")
        at = self.last_pull or self.last_sync
        return at is not None and (at >= since or (self.is_following and at == self.last_contact))


def client_status(fields: dict[str, Any]) -> ClientStatus:
    """Makes a status of the native module's fields."""
    fields["held"] = [HeldBack(*row) for row in fields["held"]]
    return ClientStatus(**fields)
