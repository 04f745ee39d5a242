"""`retry_wine.py`, with a shell script in place of Wine."""

import os
import signal
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

RETRY = Path(__file__).with_name("retry_wine.py")
TIMEOUT_SECONDS = 60
# As Wine 8 prints it.
COMPLAINT = "err:virtual:virtual_alloc_first_teb wine: failed to map the shared user data: c0000018"
COMPLAIN = f"echo '{COMPLAINT}' >&2"
NO_START = f"{COMPLAIN}; exit 1"
LOST_CHILD = f"{COMPLAIN}; echo 'cannot start the peer' >&2; exit 1"


class RetryWine(unittest.TestCase):
    def start(self, *tries: str, flags: tuple[str, ...] = ()) -> "subprocess.Popen[str]":
        """Each try runs the next script, and the last one is repeated."""
        self.tally = Path(self.enterContext(tempfile.TemporaryDirectory())) / "tries"
        arms = [f"{number}) {script};;" for number, script in enumerate(tries[:-1], start=1)]
        wine = f"echo >>tries; case $(wc -l <tries) in {' '.join(arms)} *) {tries[-1]};; esac"
        process = subprocess.Popen(
            [sys.executable, RETRY, *flags, "sh", "-c", wine],
            cwd=self.tally.parent,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        self.enterContext(process)
        self.addCleanup(process.kill)
        return process

    def setUp(self) -> None:
        # A read from a pipe has no time-out of its own.
        signal.signal(signal.SIGALRM, lambda *_: self.fail("the time is up"))
        signal.alarm(TIMEOUT_SECONDS)
        self.addCleanup(signal.alarm, 0)

    def outcome(self, process: "subprocess.Popen[str]") -> tuple[int, int]:
        """The exit code and the number of tries."""
        return process.wait(), len(self.tally.read_text())

    def test_a_failed_start_is_shown_and_leaves_the_input_for_the_next_try(self) -> None:
        process = self.start(NO_START, NO_START, "cat")
        output, said = process.communicate("input")
        self.assertEqual((output, said.count(COMPLAINT)), ("input", 2))
        self.assertEqual(self.outcome(process), (0, 3))

    def test_the_tries_are_bounded(self) -> None:
        self.assertEqual(self.outcome(self.start(NO_START)), (1, 5))

    def test_nothing_else_is_tried_again(self) -> None:
        for flags in ((), ("--repeatable",)):
            for script, code in (
                ("exit 1", 1),
                ("echo 'err:module:import_dll not found' >&2; exit 1", 1),
                (f"echo '{COMPLAINT}'; exit 1", 1),
                (COMPLAIN, 0),
                ("kill -KILL $$", 137),
            ):
                with self.subTest(script, flags=flags):
                    self.assertEqual(self.outcome(self.start(script, flags=flags)), (code, 1))

    def test_a_program_that_lost_a_child_runs_again_only_if_it_may(self) -> None:
        for script, code in ((LOST_CHILD, 1), (f"{COMPLAIN}; exit 101", 101)):
            with self.subTest(script):
                self.assertEqual(self.outcome(self.start(script, "true")), (code, 1))
                repeatable = self.start(script, "true", flags=("--repeatable",))
                self.assertEqual(self.outcome(repeatable), (0, 2))

    def test_pipes_are_live_and_a_signal_reaches_the_program_and_ends_the_tries(self) -> None:
        program = f'trap "{NO_START}" INT; read -r x; echo $x; echo $x >&2; '
        process = self.start(NO_START, program + "while [ -e tries ]; do sleep 0.05; done")
        assert process.stdin and process.stdout and process.stderr
        print("ping", file=process.stdin, flush=True)
        self.assertEqual(process.stdout.readline(), "ping\n")
        self.assertIn("ping\n", process.stderr)
        process.send_signal(signal.SIGINT)
        self.assertEqual(self.outcome(process), (1, 2))

    def test_a_background_process_that_holds_standard_error_is_not_waited_for(self) -> None:
        process = self.start("sleep 100 & echo $!")
        assert process.stdout
        self.addCleanup(os.kill, int(process.stdout.readline()), signal.SIGKILL)
        self.assertEqual(self.outcome(process), (0, 1))


if __name__ == "__main__":
    unittest.main()
