"""Stores and syncs between the commands of different platforms, held to a model."""

import itertools
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import unittest
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from support import NEW, SCHEMES, SECRET, TIMEOUT_SECONDS, Case, Command, drifted, sample, winners

EXE = Path(os.environ["RANGEKV_WINDOWS"])
LAUNCHER = Path(tempfile.mkdtemp()) / "rangekv"
REPEATING_LAUNCHER = LAUNCHER.with_name("repeating")

LINUX = Command("Linux", NEW.path)
WINDOWS = Command("Windows", LAUNCHER)
# For a job that starts children inside Wine. It must read no input, and be safe to run twice.
WINDOWS_PARENT = Command("Windows", REPEATING_LAUNCHER)
X86 = Command("32-bit Linux", Path(os.environ["RANGEKV_X86"]))
COMMANDS = (LINUX, WINDOWS, X86)


def setUpModule() -> None:
    unittest.addModuleCleanup(shutil.rmtree, LAUNCHER.parent)
    retry = [sys.executable, "-IS", str(Path(__file__).resolve().with_name("retry_wine.py"))]
    for launcher, flags in ((LAUNCHER, []), (REPEATING_LAUNCHER, ["--repeatable"])):
        words = shlex.join([*retry, *flags, "wine", str(EXE)])
        launcher.write_text(f'#!/bin/sh\nexec {words} "$@"\n')
        launcher.chmod(0o700)
    os.environ["WINEPATH"] = on_drive(EXE.parent).replace("/", "\\")


def on_drive(path: Path | str) -> str:
    """Wine shows the whole file system as drive Z."""
    return f"Z:{Path(path).resolve()}"


@contextmanager
def running(command: Command, *arguments: str) -> Iterator["subprocess.Popen[str]"]:
    """A command that must stop cleanly on SIGINT, which Wine passes on as Ctrl-C."""
    words = [str(command.path), *arguments]
    with subprocess.Popen(words, stderr=subprocess.PIPE, encoding="utf-8") as process:
        try:
            yield process
            process.send_signal(signal.SIGINT)
            _, said = process.communicate(timeout=TIMEOUT_SECONDS)
            if process.returncode != 0:
                raise AssertionError(f"{command.name} exited {process.returncode}: {said}")
        finally:
            process.kill()


@contextmanager
def listening(command: Command, store: str) -> Iterator[list[str]]:
    """Gives the arguments by which a client reaches `store` over loopback."""
    secret = ["--secret-file", SECRET]
    with running(command, "serve", store, "--listen", "127.0.0.1:0", *secret) as server:
        # Wine's errors may come first.
        said = ""
        for line in server.stderr or ():
            said += line
            if line.startswith("listening on "):
                break
        else:
            raise AssertionError(f"{command.name} does not serve: {said}")
        yield [f"tcp://{said.split()[-1]}", *secret]


def wait_until(done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not done():
        if time.monotonic() > deadline:
            raise AssertionError("it did not happen")
        time.sleep(0.1)


class Exchange(Case):
    def assert_syncs(self, here: Command, there: Command, sync: Callable[[], object]) -> None:
        ours, theirs = drifted(sample(1000), 200)
        here.create("a.rkv", ours)
        there.create("b.rkv", theirs | sample(300, seed=2))
        sync()
        expected = winners(ours, theirs | sample(300, seed=2))
        self.assert_holds(there, "a.rkv", expected)
        self.assert_holds(here, "b.rkv", expected)

    def test_a_store_verifies_everywhere_with_the_same_fingerprint(self) -> None:
        records = sample(500)
        for scheme in SCHEMES:
            fingerprints = set()
            for writer in COMMANDS:
                with self.subTest(scheme=scheme, writer=writer.name):
                    writer.create("a.rkv", records, scheme)
                    for reader in COMMANDS:
                        self.assert_holds(reader, "a.rkv", records)
                        fingerprints.add(reader.json("stat", "a.rkv")["fingerprint"])
            self.assertEqual(len(fingerprints), 1)

    def test_one_store_is_written_and_compacted_by_each_in_turn(self) -> None:
        records = sample(500)
        LINUX.create("a.rkv", records)
        for seed, command in enumerate((WINDOWS, X86, LINUX), start=1):
            command.write("a.rkv", sample(200, seed))
            command.run("compact", "a.rkv")
            records |= sample(200, seed)
        for command in COMMANDS:
            self.assert_holds(command, "a.rkv", records)

    def test_each_syncs_with_each_over_loopback(self) -> None:
        for here, there in itertools.permutations(COMMANDS, 2):

            def sync(here: Command = here, there: Command = there) -> None:
                with listening(there, "b.rkv") as peer:
                    here.run("sync", "a.rkv", *peer)

            with self.subTest(here=here.name, there=there.name):
                self.assert_syncs(here, there, sync)

    def test_standard_input_and_output_of_windows_are_binary(self) -> None:
        peer = f"exec:{shlex.quote(str(LAUNCHER))} serve b.rkv --stdio"
        self.assert_syncs(LINUX, WINDOWS, lambda: LINUX.run("sync", "a.rkv", peer))

    def test_windows_takes_a_drive_in_every_kind_of_peer(self) -> None:
        Path("R & D").mkdir()
        os.chdir("R & D")
        path = on_drive("b.rkv")
        for peer in (
            path.replace("/", "\\"),
            path.replace(":/", "://"),
            f'exec:rangekv serve "{path}" --stdio',
            f"ssh://localhost/{path}",
            "ssh://localhost/~/b.rkv",
        ):

            def sync(peer: str = peer) -> None:
                WINDOWS_PARENT.run("sync", on_drive("a.rkv"), peer)

            with self.subTest(peer=peer):
                self.assert_syncs(WINDOWS, LINUX, sync)

    def test_windows_follows_and_is_followed_until_ctrl_c(self) -> None:
        for here, there in ((WINDOWS, LINUX), (LINUX, WINDOWS)):
            here.create("a.rkv", {})
            there.create("b.rkv", {})
            with (
                listening(there, "b.rkv") as peer,
                running(here, "sync", "a.rkv", *peer, "--follow"),
            ):
                for key in ("first", "second"):
                    here.run("put", "a.rkv", f"{key} up", "1")
                    there.run("put", "b.rkv", f"{key} down", "2")

                    def arrived(key: str = key, ends: tuple[Command, ...] = (here, there)) -> bool:
                        down, up = ends[0].run("scan", "a.rkv"), ends[1].run("scan", "b.rkv")
                        return f"{key} down" in down and f"{key} up" in up

                    wait_until(arrived)


if __name__ == "__main__":
    unittest.main()
