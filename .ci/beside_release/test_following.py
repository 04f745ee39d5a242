"""This tree follows a server of the release, by repeating plain syncs."""

import subprocess
import time

from support import NEW, OLD, TIMEOUT_SECONDS, TRANSPORTS, Case, Records, sample, winners


class Following(Case):
    def await_records(self, store: str, expected: Records) -> None:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while NEW.read(store) != expected:
            self.assertLess(time.monotonic(), deadline, f"{store} never catches up")
            time.sleep(0.2)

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
