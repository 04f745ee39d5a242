"""A store of format 2 that the release made, used by it and by this tree."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support import (
    FIRST_VERSION,
    NEW,
    OLD,
    ROLES,
    SCHEMES,
    Case,
    Command,
    Records,
    drifted,
    sample,
    since_0_2,
    winners,
    within,
    without,
)

FIXTURES = Path(os.environ["RANGEKV_OLD_SOURCE"]) / "crates/rangekv/tests/storage/fixtures"


def forget(command: Command, store: str, records: Records) -> Records:
    """Evicts a range of one tree and drops another. Gives the records that are left."""
    command.run("evict", store, "--tree=users", "--hex", "--from=80")
    command.run("drop-tree", store, "zoë")
    evicted = {at: it for at, it in within(records, "users").items() if at[1] >= b"\x80"}
    return without(records, evicted | within(records, "zoë"))


@since_0_2
class Format2(Case):
    def assert_format_2(self, store: str, expected: Records) -> None:
        self.assertEqual(Path(store).read_bytes()[:12], b"rangekv\0\x02\0\0\0")
        self.assert_both_read(store, expected)

    def test_the_releases_stores_and_backups_open_whole(self) -> None:
        for scheme in SCHEMES:
            with self.subTest(scheme):
                OLD.create("a.rkv", records := sample(1000), scheme)
                OLD.run("purge", "a.rkv", "--all-trees", f"--before={FIRST_VERSION}")
                records = forget(OLD, "a.rkv", records)
                OLD.run("backup", "a.rkv", f"{scheme}.rkv")
                for store in ("a.rkv", f"{scheme}.rkv"):
                    self.assert_format_2(store, records)
                    stats = [NEW.json("stat", store, f"--tree={tree}") for tree in ("", "users")]
                    self.assertEqual([stat["horizon"] for stat in stats], [FIRST_VERSION, None])

    def test_each_knows_which_trees_the_other_forgot_until_they_are_full_again(self) -> None:
        def take_a_horizon(command: Command, horizon: int) -> list[str]:
            trees = ["", "users", "zoë", "unused"]
            for tree in trees:
                command.run("purge", "a.rkv", f"--tree={tree}", f"--before={horizon}")
            stats = {tree: command.json("stat", "a.rkv", f"--tree={tree}") for tree in trees}
            return [tree for tree in trees if stats[tree]["horizon"] == horizon]

        def pull(client: Command, server: Command, store: str) -> None:
            with server.serving(store, "stdio") as peer:
                client.run("sync", "a.rkv", *peer, "--pull")

        OLD.create("full.rkv", records := sample(500))
        OLD.create("empty.rkv", {})
        anew: Records = {(tree, b""): (FIRST_VERSION + 1, b"value") for tree in ("zoë", "unused")}
        extra: Records = {(tree, b"extra"): (FIRST_VERSION, b"") for tree in ("users", "zoë")}
        OLD.create("evicting.rkv", records | extra)
        for tree, _ in extra:
            OLD.run("evict", "evicting.rkv", f"--tree={tree}", "--prefix=extra")
        for forgetter, other in ROLES:
            with self.subTest(forgetter=forgetter.name):
                OLD.create("a.rkv", records)
                forget(forgetter, "a.rkv", records)
                other.write("a.rkv", anew)
                # The file says which keys are missing, and these do not come back.
                pull(other, forgetter, "empty.rkv")
                self.assertEqual(take_a_horizon(other, FIRST_VERSION - 2), ["", "unused"])
                # Now they do, but the peer says in its welcome that it has forgotten others.
                pull(other, forgetter, "evicting.rkv")
                self.assertEqual(take_a_horizon(other, FIRST_VERSION - 1), ["", "unused"])
                pull(other, forgetter, "full.rkv")
                self.assertEqual(len(take_a_horizon(forgetter, FIRST_VERSION)), 4)
                self.assert_format_2("a.rkv", records | anew)

    def test_the_release_uses_a_store_that_this_tree_wrote_and_compacted(self) -> None:
        for scheme in SCHEMES:
            with self.subTest(scheme):
                OLD.create("a.rkv", records := sample(500), scheme)
                records = forget(OLD, "a.rkv", records)
                for seed, writer in enumerate([NEW, OLD, NEW], start=1):
                    more = drifted(records, 50 + seed)[0] | sample(200, seed * 10)
                    writer.write("a.rkv", more)
                    records = forget(writer, "a.rkv", winners(records, more))
                    if seed == 3:
                        NEW.run("compact", "a.rkv")
                    self.assert_format_2("a.rkv", records)

    def test_local_trees_and_indexes_outlast_this_trees_writes(self) -> None:
        # The command can make neither, so these stores are the ones that the release came with.
        for name in ("format-2-xor.rkv", "format-2-keyed-ristretto.rkv"):
            with self.subTest(name):
                shutil.copy(FIXTURES / name, "a.rkv")
                records = OLD.read("a.rkv")
                NEW.write("a.rkv", more := within(sample(500), "users"))
                NEW.run("drop-tree", "a.rkv", "more", "--local")
                NEW.run("compact", "a.rkv")
                self.assert_format_2("a.rkv", records | more)
                for command in (OLD, NEW):
                    self.assertEqual(command.run("trees", "a.rkv", "--local"), "local\n")

    def test_one_takes_the_step_and_goes_on_while_the_others_server_has_the_file_open(self) -> None:
        for writer, server in ROLES:
            with self.subTest(server=server.name):
                OLD.create("a.rkv", records := sample(500))
                with server.serving("a.rkv", "tcp") as peer:
                    for seed in (1, 2):
                        writer.write("a.rkv", ours := sample(200, seed * 10))
                        records = forget(writer, "a.rkv", records | ours)
                        writer.run("compact", "a.rkv")
                        OLD.create("b.rkv", theirs := sample(200, seed * 10 + 1))
                        writer.run("sync", "b.rkv", *peer)
                        records |= theirs
                        self.assert_holds(server, "b.rkv", records)
                        self.assert_format_2("a.rkv", records)

    def test_both_write_and_compact_at_once(self) -> None:
        def write(command: Command, first_seed: int) -> Records:
            written: Records = {}
            for seed in range(first_seed, first_seed + 8):
                command.write("a.rkv", more := sample(100, seed))
                command.run("compact", "a.rkv")
                written |= more
            return written

        OLD.create("a.rkv", records := sample(500))
        records = forget(OLD, "a.rkv", records)
        with ThreadPoolExecutor() as pool:
            for written in pool.map(write, (OLD, NEW), (10, 20)):
                records = winners(records, written)
        self.assert_format_2("a.rkv", records)
