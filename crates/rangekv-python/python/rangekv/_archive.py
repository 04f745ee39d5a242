"""An archive: a peer that is only files, and that keeps its past states."""

import re
import warnings
from pathlib import Path
from typing import Any

from . import _arguments as check
from . import _core
from ._arguments import AnyPath, Data, Moment
from ._errors import InvalidError
from ._reports import ArchiveCheck, ArchiveState, DamagedFile, PruneReport


class Archive:
    """A folder, a bucket or a static host, through which any number of stores sync.

    It is a peer for `reconcile`, `diff`, `follow` and `repair`, and a source for `restore`. Nothing
    is read until it is used, and it needs no closing.

    Args:
        address: `dir://PATH`, `s3://BUCKET/PREFIX` with the usual `AWS_*` variables, or `http://`
            or `https://` for a static host, which can only be read.
        secret: Encrypts and authenticates its files. It has the one that it was made with, or none.
        secret_file: A file with that secret, such as `keygen` writes.
        ca_file: A PEM file of certificates to trust, in place of the system's.
    """

    def __init__(
        self,
        address: str,
        *,
        secret: Data | None = None,
        secret_file: AnyPath | None = None,
        ca_file: AnyPath | None = None,
    ) -> None:
        if not _core.is_archive(check.text(address, "address")):
            raise InvalidError("address must start with dir://, s3://, http:// or https://")
        # A later change of directory must not lead to another archive.
        if (folder := address.removeprefix("dir://")) not in (address, ""):
            address = f"dir://{Path(folder).absolute()}"
        self._address = address
        self._secret = check.secret(secret, secret_file)
        self._ca_file = check.optional(check.path, ca_file, "ca_file")

    def __repr__(self) -> str:
        without_login = re.sub(r"^(https?://)[^/?#]*@", r"\1", self._address)
        return f"rangekv.Archive({without_login!r})"

    def __getstate__(self) -> dict[str, Any]:
        if self._secret[0] is not None:
            raise TypeError("a pickle would hold the archive's secret; give secret_file instead")
        return vars(self)

    def _native(self) -> _core.Archive:
        return _core.Archive(self._address, self._secret, self._ca_file)

    def init(self) -> None:
        """Makes an empty archive, where there is none. A folder's parent must exist."""
        self._native().init()

    def verify(self) -> ArchiveCheck:
        """Reads and checks every byte that its states need. Check the report's `damaged`.

        A `reconcile` with `heal=True` mends what it finds, from a store that has the records.
        """
        fields = self._native().verify()
        fields["damaged"] = [DamagedFile(*row) for row in fields["damaged"]]
        return ArchiveCheck(**fields)

    def prune(self, before: Moment) -> PruneReport:
        """Frees what only the states before a time need. The state as of that time stays.

        `before` is a datetime, an age, or a state's `time`. It is safe beside any other call.
        """
        return PruneReport(**self._native().prune(check.moment(before, "before")))

    def give_up_damaged(self) -> list[DamagedFile]:
        """Does without the damaged files, for when no replica can heal them, and returns them.

        Each replica's next sync sends again all that it has. Until then the archive may lack
        records, and have older values and deleted keys in their place.
        """
        return [DamagedFile(*row) for row in self._native().give_up_damaged()]

    def drop_future(self) -> int:
        """Takes out the records that are dated over an hour ahead, and returns their number.

        Their writer sends them again with true versions, once its clock has been repaired.
        """
        return self._native().drop_future()

    # It comes last, since its name hides the type from any annotation below it.
    def list(self) -> list[ArchiveState]:
        """The states to which `Store.restore` can go back, the oldest first.

        It gives a `RuntimeWarning` for each manifest that it cannot read, and omits that state.
        """
        states, damaged = self._native().states()
        for name, problem in damaged:
            warnings.warn(f"{name} of the archive {problem}", RuntimeWarning, stacklevel=2)
        return [ArchiveState(*row) for row in states]
