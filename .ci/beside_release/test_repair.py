"""This tree repairs a store from the release, which then reads and syncs it."""

from pathlib import Path

from support import FIRST_VERSION, NEW, OLD, TRANSPORTS, Case, Records, since_0_2

PAGE_BYTES = 4096
RECORDS: Records = {("", b"%04d" % n): (FIRST_VERSION, b"value %04d" % n * 9) for n in range(1000)}


def damage(store: str) -> None:
    file = bytearray(Path(store).read_bytes())
    page = file.index(b"value 0500") // PAGE_BYTES * PAGE_BYTES
    file[page : page + PAGE_BYTES] = bytes(PAGE_BYTES)
    Path(store).write_bytes(file)


class Repair(Case):
    def test_the_release_serves_a_repair(self) -> None:
        for transport in TRANSPORTS:
            with self.subTest(transport=transport):
                OLD.create("here.rkv", RECORDS)
                OLD.create("there.rkv", RECORDS)
                damage("here.rkv")
                with OLD.serving("there.rkv", transport) as peer:
                    report = NEW.json("sync", "here.rkv", *peer, "--repair")
                self.assertEqual(len(report["repaired"]), 1)
                self.assert_both_read("here.rkv", RECORDS)

    @since_0_2
    def test_the_release_fills_a_lost_range(self) -> None:
        OLD.create("here.rkv", RECORDS)
        OLD.create("there.rkv", RECORDS)
        OLD.create("empty.rkv", {})
        damage("here.rkv")
        NEW.run("sync", "here.rkv", "empty.rkv", "--repair", "--pull", exit_code=1)
        with NEW.serving("here.rkv", "stdio") as peer:
            OLD.run("sync", "there.rkv", *peer, "--late=drop")
        self.assert_both_read("here.rkv", RECORDS)

    def test_the_release_writes_a_partial_replica(self) -> None:
        OLD.create("there.rkv", RECORDS)
        OLD.create("here.rkv", {})
        NEW.run("sync", "here.rkv", "there.rkv", "--prefix=05")
        OLD.run("sync", "here.rkv", "there.rkv")
        self.assert_both_read("here.rkv", RECORDS)
