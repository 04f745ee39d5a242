"""The upgrade to format 3, of a store that the release made and may still be using."""

import subprocess
from pathlib import Path

from support import (
    FIRST_VERSION,
    IS_0_1,
    NEW,
    OLD,
    SCHEMES,
    TIMEOUT_SECONDS,
    Case,
    Records,
    sample,
    since_0_2,
)

# The formats that the release can use.
FORMATS = (1,) if IS_0_1 else (1, 2)


def create(store: str, records: Records, file_format: int) -> None:
    Path(store).unlink(missing_ok=True)
    NEW.run("init", store, f"--format={file_format}")
    OLD.write(store, records)


class Upgrade(Case):
    def assert_refused(self, records: Records, file_format: int) -> None:
        NEW.run("upgrade", "a.rkv", exit_code=2)
        self.assertEqual(NEW.json("stat", "a.rkv")["format"], file_format)
        self.assert_both_read("a.rkv", records)

    def test_the_releases_store_is_whole_afterwards_and_closed_to_it(self) -> None:
        for scheme in SCHEMES:
            with self.subTest(scheme):
                OLD.create("a.rkv", records := sample(1000), scheme)
                NEW.run("upgrade", "a.rkv")
                before = Path("a.rkv").read_bytes()
                for arguments in (["put", "key", "value"], ["stat"], ["salvage", "b.rkv"]):
                    OLD.run(arguments[0], "a.rkv", *arguments[1:], exit_code=2)
                self.assertTrue(Path("a.rkv").read_bytes() == before)
                self.assert_holds(NEW, "a.rkv", records)
                NEW.write("a.rkv", more := sample(500, 1))
                NEW.run("compact", "a.rkv")
                self.assert_holds(NEW, "a.rkv", records | more)

    def test_it_is_refused_while_the_release_has_the_file_open_for_writing(self) -> None:
        for file_format in FORMATS:
            with self.subTest(file_format):
                create("a.rkv", records := sample(300), file_format)
                with OLD.serving("a.rkv", "tcp"):
                    self.assert_refused(records, file_format)
                NEW.run("upgrade", "a.rkv")

    def test_it_is_refused_while_the_release_is_reading(self) -> None:
        for file_format in FORMATS:
            with self.subTest(file_format):
                # The export does not fit a pipe, so it waits with its snapshot open.
                records: Records = {
                    ("", b"%d" % n): (FIRST_VERSION, b"v" * 999) for n in range(999)
                }
                create("a.rkv", records, file_format)
                export = [str(OLD.path), "export", "a.rkv"]
                with subprocess.Popen(export, stdout=subprocess.PIPE) as reader:
                    self.assertTrue(reader.stdout and reader.stdout.readline())
                    self.assert_refused(records, file_format)
                    reader.communicate(timeout=TIMEOUT_SECONDS)
                NEW.run("upgrade", "a.rkv")

    def test_the_releases_idle_reader_fails_afterwards(self) -> None:
        for file_format in FORMATS:
            with self.subTest(file_format):
                create("a.rkv", sample(300), file_format)
                OLD.create("b.rkv", {})
                with OLD.serving("a.rkv", "tcp", "--read-only") as peer:
                    OLD.run("sync", "b.rkv", *peer, "--pull")
                    NEW.run("upgrade", "a.rkv")
                    # While the other slot still has the commit before the upgrade, and after that.
                    for _ in range(3):
                        OLD.run("sync", "b.rkv", *peer, "--pull", exit_code=2)
                        NEW.run("put", "a.rkv", "key", "value")

    def test_a_writer_that_read_the_header_just_before_neither_recovers_nor_commits(self) -> None:
        for file_format in FORMATS:
            with self.subTest(file_format):
                create("a.rkv", sample(300), file_format)
                header = Path("a.rkv").read_bytes()[:512]
                NEW.run("upgrade", "a.rkv")
                Path("a.rkv").write_bytes(as_it_saw := header + Path("a.rkv").read_bytes()[512:])
                OLD.run("put", "a.rkv", "key", "value", exit_code=2)
                self.assertTrue(Path("a.rkv").read_bytes() == as_it_saw)

    def test_this_trees_server_goes_on(self) -> None:
        for file_format in FORMATS:
            with self.subTest(file_format):
                create("a.rkv", records := sample(300), file_format)
                OLD.create("b.rkv", {})
                with NEW.serving("a.rkv", "tcp") as peer:
                    for seed in (1, 2):
                        OLD.write("b.rkv", more := sample(100, seed))
                        OLD.run("sync", "b.rkv", *peer)
                        NEW.run("upgrade", "a.rkv")
                        records |= more
                self.assert_holds(NEW, "a.rkv", records)
                self.assert_holds(OLD, "b.rkv", records)

    @since_0_2
    def test_a_store_that_is_made_in_format_2_opens_in_the_release(self) -> None:
        NEW.run("init", "a.rkv", "--format=2")
        NEW.write("a.rkv", records := sample(300))
        self.assert_both_read("a.rkv", records)
