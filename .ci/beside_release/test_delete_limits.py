"""This tree's limit on deletes and its diff of values, with the release as the peer."""

import itertools

from support import FIRST_VERSION, NEW, OLD, TRANSPORTS, Case, Records


def records(version: int, value: bytes | None) -> Records:
    """Enough for many batches, in several trees."""
    keys = [b"%05d" % number for number in range(2000)]
    return {(tree, key): (FIRST_VERSION + version, value) for tree in ("", "t") for key in keys}


class DeleteLimits(Case):
    def test_a_refused_sync_deletes_nothing(self) -> None:
        here, there = records(0, b"value"), records(1, None)
        modes: list[list[str]] = [[], ["--pull"], ["--mirror"]]
        for transport, mode in itertools.product(TRANSPORTS, modes):
            with self.subTest(transport=transport, mode=mode):
                OLD.create("here.rkv", here)
                OLD.create("there.rkv", there)
                with OLD.serving("there.rkv", transport) as peer:
                    sync = ["sync", "here.rkv", *peer, *mode]
                    NEW.run(*sync, "--max-delete=1999", exit_code=2)
                    NEW.run(*sync, "--max-delete-total=3999", exit_code=2)
                    self.assert_holds(NEW, "here.rkv", here)
                    NEW.run(*sync, "--max-delete=2000", "--max-delete-total=4000")
                self.assert_holds(NEW, "here.rkv", there)
                self.assert_holds(OLD, "there.rkv", there)

    def test_a_diff_of_values_ignores_versions(self) -> None:
        OLD.create("here.rkv", records(0, b"value"))
        OLD.create("there.rkv", records(1, b"value") | {("", b"00007"): (FIRST_VERSION, b"other")})
        with OLD.serving("there.rkv", "stdio") as peer:
            listed = NEW.run("diff", "here.rkv", *peer, "--values-only", exit_code=1)
        self.assertEqual(listed.splitlines(), ["different\t00007"])
