"""`sync --push --evict` between the release and this tree, with each in either role."""

import itertools
import random
from pathlib import Path

from support import (
    FIRST_VERSION,
    NEW,
    OLD,
    ROLES,
    TRANSPORTS,
    Case,
    Records,
    drifted,
    sample,
    since_0_2,
    winners,
    within,
    without,
)

HAND_OVER = ("--push", "--evict")


@since_0_2
class HandingOver(Case):
    def test_all_that_the_hub_takes_or_beats_is_evicted(self) -> None:
        here, there = drifted(sample(1000), 100)
        # The hub postpones a value of over 1 MiB.
        here["users", b"large"] = (FIRST_VERSION, random.Random(0).randbytes(1_200_000))
        for (client, server), transport in itertools.product(ROLES, TRANSPORTS):
            with self.subTest(client=client.name, transport=transport):
                OLD.create("here.rkv", here)
                OLD.create("there.rkv", there)
                users = within(here, "users")
                with server.serving("there.rkv", transport) as peer:
                    first = client.json("sync", "here.rkv", *peer, *HAND_OVER, "--tree=users")
                    self.assert_both_read("here.rkv", without(here, users))
                    self.assert_holds(server, "there.rkv", winners(there, users))
                    rest = client.json("sync", "here.rkv", *peer, *HAND_OVER)
                self.assertEqual(
                    [first["evicted"], rest["evicted"]], [len(users), len(here) - len(users)]
                )
                self.assert_both_read("here.rkv", {})
                self.assert_both_read("there.rkv", winners(there, here))

    def test_a_record_that_is_held_back_stays(self) -> None:
        late: Records = {("", b"late"): (FIRST_VERSION, b"value")}
        taken: Records = {("", b"taken"): (FIRST_VERSION + 2, b"value")}
        for client, server in ROLES:
            with self.subTest(client=client.name):
                OLD.create("here.rkv", late | taken)
                OLD.create("there.rkv", {})
                server.run("purge", "there.rkv", f"--before={FIRST_VERSION + 1}")
                with server.serving("there.rkv", "stdio") as peer:
                    report = client.json("sync", "here.rkv", *peer, *HAND_OVER, exit_code=1)
                self.assertEqual([held["key"] for held in report["peers"][0]["held"]], ["late"])
                self.assert_both_read("here.rkv", late)
                self.assert_both_read("there.rkv", taken)

    def test_a_record_that_loses_at_an_old_hub_is_saved(self) -> None:
        for key, saved in ((b"other", 0), (b"key", 1)):
            with self.subTest(key=key):
                NEW.create("here.rkv", {("", b"key"): (FIRST_VERSION, b"loser")})
                OLD.create("there.rkv", {("", key): (FIRST_VERSION + 1, b"winner")})
                with OLD.serving("there.rkv", "stdio") as peer:
                    report = NEW.json("sync", "here.rkv", *peer, *HAND_OVER, "--save-replaced=f")
                self.assertEqual(report["replaced"], saved)
                self.assertEqual(Path("f").read_text().count("loser"), saved)

    def test_the_hub_finds_the_others_ticket_in_its_own_file(self) -> None:
        for client, server in ROLES:
            with self.subTest(client=client.name):
                OLD.create("a.rkv", records := sample(100))
                with server.serving("a.rkv", "tcp") as peer:
                    report = client.json("sync", "a.rkv", *peer, *HAND_OVER, exit_code=2)
                self.assertIn("this very store", report["peers"][0]["error"])
                self.assert_both_read("a.rkv", records)
