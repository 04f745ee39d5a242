"""Replicas of a part of the data, with a peer that keeps one horizon for a whole tree."""

import subprocess
import time

from support import (
    FIRST_VERSION,
    NEW,
    OLD,
    ROLES,
    TIMEOUT_SECONDS,
    TRANSPORTS,
    Case,
    Records,
    drifted,
    sample,
    since_0_2,
    winners,
    within,
)

PREFIXES = ["--prefix=a/", "--prefix=c/"]
# After every version of a sample.
HORIZON = FIRST_VERSION + 1000
PURGE = [f"--before={HORIZON}", "--all-trees"]


def spread(records: Records) -> Records:
    """The same records, each under one of the prefixes a/, b/ and c/."""
    return {
        (tree, b"%c/%s" % (b"abc"[sum(key) % 3], key[:30])): it
        for (tree, key), it in records.items()
    }


def under(records: Records, *prefixes: bytes) -> Records:
    return {at: it for at, it in records.items() if at[1].startswith(prefixes)}


def live(records: Records) -> Records:
    return {at: it for at, it in records.items() if it[1] is not None}


class SeveralPrefixes(Case):
    def setUp(self) -> None:
        super().setUp()
        self.here, self.there = map(spread, drifted(sample(300), 120))
        self.both = under(winners(self.here, self.there), b"a/", b"c/")

    def create(self) -> None:
        NEW.create("here.rkv", self.here)
        OLD.create("there.rkv", self.there)

    def test_a_diff_and_a_sync_cover_each(self) -> None:
        differing = sum(self.here.get(at) != self.there.get(at) for at in self.both)
        for transport in TRANSPORTS:
            with self.subTest(transport):
                self.create()
                with OLD.serving("there.rkv", transport) as peer:
                    job = ["here.rkv", *peer, *PREFIXES]
                    listed = NEW.run("diff", *job, "--list", exit_code=1)
                    self.assertEqual(listed.count("\n"), differing)
                    report = NEW.json("sync", *job)
                    self.assertEqual(report["sent"] + report["received"], differing)
                    NEW.run("diff", *job)
                self.assert_holds(NEW, "here.rkv", self.here | self.both)
                self.assert_holds(OLD, "there.rkv", self.there | self.both)

    def test_they_fill_a_new_store(self) -> None:
        OLD.create("there.rkv", self.there)
        for transport in TRANSPORTS:
            with self.subTest(transport):
                with OLD.serving("there.rkv", transport) as peer:
                    NEW.run("sync", f"{transport}.rkv", *peer, *PREFIXES)
                self.assert_holds(NEW, f"{transport}.rkv", under(self.there, b"a/", b"c/"))

    def await_records(self, store: str, expected: Records) -> None:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while NEW.read(store) != expected:
            self.assertLess(time.monotonic(), deadline, f"{store} never catches up")
            time.sleep(0.05)

    def test_a_follower_repeats_their_syncs(self) -> None:
        self.create()
        ours, theirs = (spread(within(sample(20, seed), "users")) for seed in (1, 2))
        with (
            OLD.serving("there.rkv", "tcp") as peer,
            subprocess.Popen(
                [NEW.path, "sync", "here.rkv", *peer, *PREFIXES, "--follow"],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                encoding="utf-8",
            ) as follower,
        ):
            try:
                self.await_records("here.rkv", self.here | self.both)
                NEW.write("here.rkv", ours)
                OLD.write("there.rkv", theirs)
                both = self.both | under(ours | theirs, b"a/", b"c/")
                self.await_records("here.rkv", self.here | ours | both)
                self.await_records("there.rkv", self.there | theirs | both)
            finally:
                follower.terminate()
            _, said = follower.communicate(timeout=TIMEOUT_SECONDS)
        self.assertEqual((follower.returncode, said.count("cannot be followed")), (0, 1))

    def test_granted_is_refused_by_name(self) -> None:
        self.create()
        for transport in TRANSPORTS:
            with self.subTest(transport), OLD.serving("there.rkv", transport) as peer:
                for store in ("here.rkv", f"new-{transport}.rkv"):
                    report = NEW.json("sync", store, *peer, "--granted", exit_code=2)
                    self.assertIn("granted needs rangekv 0.3", report["peers"][0]["error"])
        self.assert_holds(NEW, "here.rkv", self.here)
        self.assert_holds(OLD, "there.rkv", self.there)


@since_0_2
class Purges(Case):
    def test_a_device_adopts_the_hubs_purge_for_its_prefix(self) -> None:
        OLD.create("hub.rkv", records := spread(sample(600)))
        with OLD.serving("hub.rkv", "tcp") as peer:
            job = ["device.rkv", *peer, "--prefix=a/"]
            NEW.run("sync", *job)
            OLD.run("purge", "hub.rkv", *PURGE)
            NEW.run("sync", *job)
            NEW.run("diff", *job)
            idle = NEW.json("sync", *job)
            self.assertEqual(idle["round_trips"], 1)
            self.assertLess(idle["bytes_sent"] + idle["bytes_received"], 1000)
            self.assert_holds(NEW, "device.rkv", live(under(records, b"a/")))
            for scope, horizon in (("a/", HORIZON), ("b/", None)):
                stat = NEW.json("stat", "device.rkv", f"--prefix={scope}")
                self.assertEqual(stat["horizon"], horizon)
            NEW.run("sync", *job, "--prefix=b/")
        self.assert_holds(NEW, "device.rkv", live(under(records, b"a/", b"b/")))

    def test_the_horizons_of_fifty_trees_reach_the_peer(self) -> None:
        horizons = {f"tree-{number}": HORIZON + number for number in range(50)}
        records: Records = {(tree, b"kept"): (FIRST_VERSION, b"value") for tree in horizons}
        records |= {(tree, b"gone"): (FIRST_VERSION, None) for tree in horizons}
        NEW.create("new.rkv", records)
        for client, _ in ROLES:
            OLD.create(f"{client.name}.rkv", {})
            with OLD.serving(f"{client.name}.rkv", "stdio") as peer:
                NEW.run("sync", "new.rkv", *peer)
        for tree, horizon in horizons.items():
            NEW.run("purge", "new.rkv", f"--tree={tree}", f"--before={horizon}")
        for client, server in ROLES:
            with self.subTest(client=client.name):
                stores = {NEW: "new.rkv", OLD: f"{client.name}.rkv"}
                with server.serving(stores[server], "tcp") as peer:
                    client.run("sync", stores[client], *peer)
                    client.run("diff", stores[client], *peer)
                stats = {it: OLD.json("stat", stores[OLD], f"--tree={it}") for it in horizons}
                self.assertEqual({tree: it["horizon"] for tree, it in stats.items()}, horizons)

    def test_a_purged_device_that_widens_drops_nothing_from_the_hub(self) -> None:
        records = spread(sample(300))
        for transport in TRANSPORTS:
            for scope in (["--prefix=b/"], []):
                with self.subTest(transport=transport, scope=scope):
                    NEW.create("hub.rkv", records)
                    OLD.create("device.rkv", {})
                    with NEW.serving("hub.rkv", transport) as peer:
                        OLD.run("sync", "device.rkv", *peer, "--prefix=a/")
                        OLD.run("purge", "device.rkv", *PURGE)
                        OLD.run("sync", "device.rkv", *peer, *scope, "--late=drop", exit_code=1)
                    self.assertEqual(live(NEW.read("hub.rkv")), live(records))
