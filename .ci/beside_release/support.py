"""The two commands, and a model that their results are held to.

A case subclasses `Case`, which gives it an empty folder to work in. It makes stores from `Records`
with either command, runs both, and ends with `assert_holds`. Each release has a run of its own, in
which it is `OLD`.
"""

import base64
import json
import os
import random
import shlex
import subprocess
import tempfile
import unittest
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

TIMEOUT_SECONDS = 120
FIRST_VERSION = 1_700_000_000_000_000
SECRET = "secret.key"
ACCESS = "access.toml"

# The flags of `init` for each scheme.
SCHEMES = {
    "xor": ["--scheme", "xor"],
    "keyed-xor": ["--scheme", "xor", "--label-secret-file", SECRET],
    "ristretto": ["--scheme", "ristretto"],
    "keyed-ristretto": ["--scheme", "ristretto", "--label-secret-file", SECRET],
}
TRANSPORTS = ("stdio", "tcp")

# The version and the value of each tree's keys. A tombstone has no value.
Records = dict[tuple[str, bytes], tuple[int, bytes | None]]


@dataclass(frozen=True)
class Command:
    name: str
    path: Path

    def run(self, *arguments: str, stdin: str = "", exit_code: int = 0) -> str:
        """Its standard output. Any other exit code fails the case."""
        done = subprocess.run(
            [self.path, *arguments],
            input=stdin,
            capture_output=True,
            encoding="utf-8",
            timeout=TIMEOUT_SECONDS,
            check=False,
        )
        if done.returncode != exit_code:
            typed = shlex.join(arguments)
            raise AssertionError(f"{self.name} {typed} exited {done.returncode}: {done.stderr}")
        return done.stdout

    def json(self, *arguments: str, exit_code: int = 0) -> dict[str, Any]:
        return dict(json.loads(self.run(*arguments, "--json", exit_code=exit_code)))

    def create(
        self, store: str, records: Records, scheme: str = "xor", *, shared: bool = False
    ) -> None:
        """With `shared`, both commands can open the store. Otherwise it has the latest format."""
        Path(store).unlink(missing_ok=True)
        old_format = ["--format=1"] if shared and self is NEW else []
        self.run("init", store, *SCHEMES[scheme], *old_format)
        self.write(store, records)

    def write(self, store: str, records: Records) -> None:
        for tree in sorted({tree for tree, _ in records}):
            lines = [line(key, *record) for (at, key), record in records.items() if at == tree]
            self.run("import", store, "-", "--format=jsonl", f"--tree={tree}", stdin="".join(lines))

    def read(self, store: str) -> Records:
        records: Records = {}
        for tree in ["", *self.run("trees", store).splitlines()]:
            lines = self.run("export", store, "--with-versions", f"--tree={tree}").split("\n")
            for row in map(json.loads, filter(None, lines)):
                records[tree, member(row, "key") or b""] = (row["version"], member(row, "value"))
        return records

    @contextmanager
    def serving(
        self, store: str, transport: str, *flags: str, grants: str = ""
    ) -> Iterator[list[str]]:
        """Serves `store`, and gives the arguments by which a client reaches it.

        `grants` are that client's lines of an access file. Without them it may do anything.
        """
        serve = [str(self.path), "serve", store, *flags]
        secret = ["--secret-file", SECRET]
        if grants:
            Path(ACCESS).write_text(f'[client.gateway]\nsecret-file = "{SECRET}"\n{grants}\n')
            serve += ["--access", ACCESS]
        if transport == "stdio":
            yield [f"exec:{shlex.join(serve)} --stdio{' --client gateway' if grants else ''}"]
            return
        serve += ["--listen", "127.0.0.1:0", *([] if grants else secret)]
        with subprocess.Popen(serve, stderr=subprocess.PIPE, encoding="utf-8") as server:
            try:
                said = server.stderr.readline() if server.stderr else ""
                if not said.startswith("listening on "):
                    raise AssertionError(f"{self.name} does not serve: {said}")
                yield [f"tcp://{said.split()[-1]}", *secret]
                server.terminate()
                if server.wait(TIMEOUT_SECONDS) != 0:
                    raise AssertionError(f"{self.name}'s server exited {server.returncode}")
            finally:
                server.kill()


OLD = Command("the release", Path(os.environ["RANGEKV_OLD"]).resolve())
NEW = Command("this tree", Path(os.environ["RANGEKV_NEW"]).resolve())
# Each way round: the side that starts, and the side that answers.
ROLES = ((OLD, NEW), (NEW, OLD))

IS_0_1 = OLD.run("--version").startswith("rangekv 0.1.")
only_0_1 = unittest.skipUnless(IS_0_1, "later releases differ")
since_0_2 = unittest.skipIf(IS_0_1, "release 0.1 lacks it")


def line(key: bytes, version: int, value: bytes | None) -> str:
    row: dict[str, object] = {"key_b64": base64.b64encode(key).decode(), "version": version}
    row |= {"deleted": True} if value is None else {"value_b64": base64.b64encode(value).decode()}
    return json.dumps(row) + "\n"


def member(row: dict[str, str], name: str) -> bytes | None:
    if f"{name}_b64" in row:
        return base64.b64decode(row[f"{name}_b64"])
    return row[name].encode() if name in row else None


def sample(count: int, seed: int = 0) -> Records:
    """Records in three trees, with tombstones, the extreme keys, and values beyond a page."""
    rng = random.Random(seed)
    records: Records = {}
    for _ in range(count):
        tree = rng.choice(["", "", "", "users", "zoë"])
        size = rng.choices([None, 0, 40, 300, 9000], weights=[10, 5, 70, 14, 1])[0]
        value = None if size is None else rng.randbytes(size)
        records[tree, rng.randbytes(rng.randint(8, 24))] = (FIRST_VERSION + seed, value)
    records["", b""] = (FIRST_VERSION + seed, b"the first key")
    records["", b"\xff" * 1024] = (FIRST_VERSION + seed, rng.randbytes(200_000))
    return records


def drifted(shared: Records, changes: int) -> tuple[Records, Records]:
    """Two replicas of `shared` with `changes` updates, deletes and new keys between them."""
    rng = random.Random(changes)
    sides = (dict(shared), dict(shared))
    for index, (tree, key) in enumerate(rng.sample(sorted(shared), changes)):
        version, value = shared[tree, key]
        value = rng.choice([value, None, rng.randbytes(20), rng.randbytes(1000)])
        place = rng.choice([key, key, rng.randbytes(16)])
        sides[index % 2][tree, place] = (version + 1, value)
    return sides


def winners(one: Records, other: Records) -> Records:
    """What both hold after a sync, where equal versions mean equal records."""
    return one | {at: new for at, new in other.items() if at not in one or new[0] > one[at][0]}


def within(records: Records, tree: str, prefix: bytes = b"") -> Records:
    return {at: it for at, it in records.items() if at[0] == tree and at[1].startswith(prefix)}


def without(records: Records, gone: Records) -> Records:
    return {at: it for at, it in records.items() if at not in gone}


class Case(unittest.TestCase):
    def setUp(self) -> None:
        folder = self.enterContext(tempfile.TemporaryDirectory())
        self.addCleanup(os.chdir, Path.cwd())
        os.chdir(folder)
        OLD.run("keygen", SECRET)

    def assert_holds(self, command: Command, store: str, expected: Records) -> None:
        """`command` finds the store sound, and reads exactly `expected` from it."""
        command.run("verify", store)
        found = command.read(store)
        wrong = sorted(at for at in found | expected if found.get(at) != expected.get(at))
        self.assertFalse(wrong[:3], f"{command.name} reads {len(wrong)} keys of {store} wrongly")

    def assert_both_read(self, store: str, expected: Records) -> None:
        """Both commands read `expected`, and give the same fingerprints, scheme and horizons."""
        for command in (NEW, OLD):
            self.assert_holds(command, store, expected)
        for tree in {tree for tree, _ in expected}:
            old, new = (command.json("stat", store, f"--tree={tree}") for command in (OLD, NEW))
            self.assertEqual({field: new.get(field) for field in old}, old)
