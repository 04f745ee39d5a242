"""Diffs and syncs between the release and this tree, with each in either role."""

import itertools
import shutil
from pathlib import Path

from support import (
    FIRST_VERSION,
    IS_0_1,
    NEW,
    OLD,
    ROLES,
    SCHEMES,
    SECRET,
    TRANSPORTS,
    Case,
    Records,
    drifted,
    sample,
    since_0_2,
    winners,
)


def differences(here: Records, there: Records) -> list[str]:
    """The lines of `diff --hex`, sorted."""
    lines = []
    for at in here | there:
        if at not in here or at not in there:
            kind = "only_here" if at in here else "only_there"
        elif here[at] != there[at]:
            kind = "version_only" if here[at][1] == there[at][1] else "different"
        else:
            continue
        tree, key = at
        lines.append("\t".join([kind, key.hex(), *filter(None, [tree])]))
    return sorted(lines)


class Syncs(Case):
    def check_every_way(self, scheme: str, here: Records, there: Records) -> None:
        OLD.create("here.original", here, scheme)
        OLD.create("there.original", there, scheme)
        union = winners(here, there)
        moved = [sum(side.get(at) != union[at] for at in union) for side in (there, here)]
        for (client, server), transport, flags in itertools.product(
            ROLES, TRANSPORTS, ([], ["--metered"])
        ):
            with self.subTest(scheme, client=client.name, transport=transport, flags=flags):
                for side in ("here", "there"):
                    shutil.copy(f"{side}.original", f"{side}.rkv")
                with server.serving("there.rkv", transport) as peer:
                    job = ["here.rkv", *peer, *flags]
                    listed = client.run("diff", *job, "--hex", exit_code=1)
                    self.assertEqual(sorted(listed.splitlines()), differences(here, there))
                    report = client.json("sync", *job)
                    self.assertEqual([report["sent"], report["received"]], moved)
                    self.assertEqual(client.json("diff", *job)["round_trips"], 1)
                self.assert_holds(client, "here.rkv", union)
                self.assert_holds(server, "there.rkv", union)

    def test_few_differences_in_every_scheme(self) -> None:
        for scheme in SCHEMES:
            self.check_every_way(scheme, *drifted(sample(3000), 30))

    def test_many_differences(self) -> None:
        self.check_every_way("xor", *drifted(sample(20_000), 2000))

    def test_pull_and_push(self) -> None:
        here, there = drifted(sample(1000), 60)
        union = winners(here, there)
        for (client, server), transport in itertools.product(ROLES, TRANSPORTS):
            for flag, expected in (("--pull", (union, there)), ("--push", (here, union))):
                with self.subTest(flag, client=client.name, transport=transport):
                    client.create("here.rkv", here)
                    server.create("there.rkv", there)
                    with server.serving("there.rkv", transport) as peer:
                        client.run("sync", "here.rkv", *peer, flag)
                    self.assert_holds(client, "here.rkv", expected[0])
                    self.assert_holds(server, "there.rkv", expected[1])

    def test_a_mirror_equals_its_source(self) -> None:
        # Both have edits, deletes and keys of their own, and a pull would keep the mirror's.
        here, there = drifted(sample(3000), 200)
        roles = [(NEW, OLD)] if IS_0_1 else ROLES
        for (client, server), transport, flags in itertools.product(
            roles, TRANSPORTS, ([], ["--metered"])
        ):
            with self.subTest(client=client.name, transport=transport, flags=flags):
                OLD.create("here.rkv", here)
                OLD.create("there.rkv", there)
                with server.serving("there.rkv", transport, "--read-only") as peer:
                    mirror = ["sync", "here.rkv", *peer, "--mirror", *flags]
                    client.run(*mirror, "--max-delete=1", exit_code=2)
                    self.assert_holds(client, "here.rkv", here)
                    report = client.json(*mirror)
                    client.run("diff", "here.rkv", *peer)
                strays = sum(here[at][1] is not None for at in here.keys() - there.keys())
                self.assertEqual(report["removed"], strays)
                self.assert_holds(client, "here.rkv", there)
                self.assert_holds(server, "there.rkv", there)

    @since_0_2
    def test_a_push_learns_of_stranded_records(self) -> None:
        there: Records = {("", b"stranded"): (FIRST_VERSION, b"value")}
        for client, server in ROLES:
            with self.subTest(client=client.name):
                OLD.create("here.rkv", {})
                OLD.create("there.rkv", there)
                client.run("purge", "here.rkv", f"--before={FIRST_VERSION + 1}")
                with server.serving("there.rkv", "stdio") as peer:
                    report = client.json("sync", "here.rkv", *peer, "--push")
                named = [record["key"] for record in report["peers"][0]["stranded_records"]]
                self.assertEqual((report["stranded"], named), (1, ["stranded"]))
                self.assert_both_read("there.rkv", there)

    def test_a_new_replica_takes_the_peers_scheme(self) -> None:
        records = sample(500)
        for (client, server), transport, scheme in itertools.product(ROLES, TRANSPORTS, SCHEMES):
            with self.subTest(scheme, client=client.name, transport=transport):
                Path("new.rkv").unlink(missing_ok=True)
                server.create("there.rkv", records, scheme)
                secret = ["--label-secret-file", SECRET] if scheme.startswith("keyed") else []
                with server.serving("there.rkv", transport, "--read-only") as peer:
                    client.run("sync", "new.rkv", *peer, "--pull", *secret)
                self.assertEqual(client.json("stat", "new.rkv")["scheme"], scheme)
                self.assert_holds(client, "new.rkv", records)

    def test_a_purge_spreads_and_holds_a_late_record_back(self) -> None:
        horizon = FIRST_VERSION + 10
        for client, server in ROLES:
            with self.subTest(client=client.name):
                kept: Records = {("", b"kept"): (horizon, b"value")}
                client.create("here.rkv", kept | {("", b"gone"): (FIRST_VERSION, b"value")})
                server.create("there.rkv", kept | {("", b"gone"): (FIRST_VERSION + 1, None)})
                server.run("purge", "there.rkv", f"--before={horizon}")
                with server.serving("there.rkv", "stdio") as peer:
                    report = client.json("sync", "here.rkv", *peer, exit_code=1)
                    self.assertEqual([held["key"] for held in report["peers"][0]["held"]], ["gone"])
                    self.assertEqual(client.json("stat", "here.rkv")["horizon"], horizon)
                    client.run("sync", "here.rkv", *peer, "--late=drop")
                client.run("get", "here.rkv", "gone", exit_code=1)
                self.assert_holds(server, "there.rkv", kept)
