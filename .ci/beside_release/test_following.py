"""Following between the release and this tree: live since 0.2, and by plain syncs with 0.1."""

import itertools
import json
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from support import (
    FIRST_VERSION,
    NEW,
    OLD,
    ROLES,
    TIMEOUT_SECONDS,
    TRANSPORTS,
    Case,
    Command,
    Records,
    drifted,
    only_0_1,
    sample,
    since_0_2,
    winners,
    within,
    without,
)

LOG = Path("follower.log")


def states() -> list[dict[str, str]]:
    """The whole lines that the follower has printed."""
    return [json.loads(line) for line in LOG.read_text().split("\n")[:-1]] if LOG.exists() else []


class Following(Case):
    def pause(self, deadline: float, complaint: str) -> None:
        # A follower that connects again catches up by a sync, which would hide a broken live phase.
        self.assertEqual([state for state in states() if "error" in state], [])
        self.assertLess(time.monotonic(), deadline, complaint)
        time.sleep(0.05)

    def await_records(self, store: str, expected: Records) -> None:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while NEW.read(store) != expected:
            self.pause(deadline, f"{store} never catches up")

    @contextmanager
    def live(self, client: Command, *arguments: str) -> Iterator[None]:
        """here.rkv follows a peer, on one link that is live from the block's start to its end."""
        follow = [str(client.path), "sync", "here.rkv", *arguments, "--follow", "--json"]
        with (
            LOG.open("w") as log,
            subprocess.Popen(follow, stdout=log, stderr=subprocess.PIPE, text=True) as follower,
        ):
            try:
                deadline = time.monotonic() + TIMEOUT_SECONDS
                while not any(state["state"] == "live" for state in states()):
                    self.assertIsNone(follower.poll(), "the follower has stopped")
                    self.pause(deadline, "the follower is never live")
                yield
            finally:
                follower.terminate()
            _, said = follower.communicate(timeout=TIMEOUT_SECONDS)
        self.assertEqual((follower.returncode, said), (0, ""))
        self.assertEqual([state for state in states() if "error" in state], [])
        self.assertEqual([state["state"] for state in states()].count("connecting"), 1)

    @since_0_2
    def test_commits_travel_both_ways_on_one_link(self) -> None:
        for (client, server), transport in itertools.product(ROLES, TRANSPORTS):
            with self.subTest(client=client.name, transport=transport):
                here, there = drifted(sample(100), 20)
                OLD.create("here.rkv", here)
                OLD.create("there.rkv", there)
                expected = winners(here, there)
                with server.serving("there.rkv", transport) as peer, self.live(client, *peer):
                    # Small commits are pushed. A sample is too large for that, and takes a sync.
                    commits: list[Records] = [
                        {("users", b"pushed"): (FIRST_VERSION + 2, b"value")},
                        {("users", b"pushed"): (FIRST_VERSION + 3, None)},
                        sample(20, seed=4),
                        {("", b"after the sync"): (FIRST_VERSION + 5, b"")},
                    ]
                    for ours in commits:
                        theirs = {(tree, key[1:]): it for (tree, key), it in ours.items()}
                        client.write("here.rkv", ours)
                        server.write("there.rkv", theirs)
                        expected = winners(winners(expected, ours), theirs)
                        self.await_records("here.rkv", expected)
                        self.await_records("there.rkv", expected)
                self.assert_both_read("here.rkv", expected)
                self.assert_both_read("there.rkv", expected)

    @since_0_2
    def test_a_follower_with_rights_pulls_its_tree_and_no_other(self) -> None:
        grants = 'read = [{ tree = "users" }]'
        for (client, server), transport in itertools.product(ROLES, TRANSPORTS):
            with self.subTest(client=client.name, transport=transport):
                OLD.create("here.rkv", {})
                OLD.create("there.rkv", there := sample(100))
                with server.serving("there.rkv", transport, grants=grants) as peer:
                    # A lack of rights is a fault after which a follower does not try again.
                    client.run("sync", "here.rkv", *peer, "--pull", "--follow", exit_code=2)
                    with self.live(client, *peer, "--pull", "--tree=users"):
                        for key in (b"first", b"second"):
                            more: Records = {
                                (at, key): (FIRST_VERSION, key) for at in ("", "users")
                            }
                            server.write("there.rkv", more)
                            there |= more
                            self.await_records("here.rkv", within(there, "users"))
                self.assert_holds(client, "here.rkv", within(there, "users"))
                self.assert_holds(server, "there.rkv", there)

    @since_0_2
    def test_a_follower_hands_over_what_is_written(self) -> None:
        for (client, server), transport in itertools.product(ROLES, TRANSPORTS):
            with self.subTest(client=client.name, transport=transport):
                OLD.create("here.rkv", written := sample(100))
                OLD.create("there.rkv", {})
                kept = without(written, within(written, "users"))
                with (
                    server.serving("there.rkv", transport) as peer,
                    self.live(client, *peer, "--push", "--evict", "--tree=users"),
                ):
                    for seed in (1, 2):
                        client.write("here.rkv", more := within(sample(30, seed), "users"))
                        written |= more
                        self.await_records("here.rkv", kept)
                self.assert_both_read("here.rkv", kept)
                self.assert_both_read("there.rkv", within(written, "users"))

    @only_0_1
    def test_plain_syncs_are_repeated_and_told_of_once(self) -> None:
        for transport in TRANSPORTS:
            with self.subTest(transport):
                OLD.create("here.rkv", {})
                OLD.create("there.rkv", expected := sample(50))
                with (
                    OLD.serving("there.rkv", transport) as peer,
                    subprocess.Popen(
                        [NEW.path, "sync", "here.rkv", *peer, "--follow"],
                        stdout=subprocess.DEVNULL,
                        stderr=subprocess.PIPE,
                        encoding="utf-8",
                    ) as follower,
                ):
                    try:
                        self.await_records("here.rkv", expected)
                        for seed, store in enumerate(["here.rkv", "there.rkv"], start=1):
                            OLD.write(store, more := sample(20, seed))
                            expected = winners(expected, more)
                        self.await_records("here.rkv", expected)
                        self.await_records("there.rkv", expected)
                    finally:
                        follower.terminate()
                    _, said = follower.communicate(timeout=TIMEOUT_SECONDS)
                self.assertEqual((follower.returncode, said.count("cannot be followed")), (0, 1))
                self.assert_both_read("here.rkv", expected)
