#!/usr/bin/env python3
"""Runs a command that starts Wine, and tries again if Wine could not map its shared user data.

    retry_wine.py [--repeatable] COMMAND...

Wine needs a fixed address for that data, and now and then finds it taken. It then says so and exits
with 1, before the program has run. So standard input and output are handed on untouched, and may be
live pipes. Only standard error passes through here.

The same can befall a child that the program starts inside Wine. Its message comes here too, but the
program has run by then. `--repeatable` says that it may run again if it then fails.
"""

import os
import select
import signal
import subprocess
import sys

MESSAGE = b"failed to map the shared user data"
MAX_TRIES = 5
POLL_SECONDS = 0.05


def relay_errors(wine: "subprocess.Popen[bytes]") -> bytes:
    """Passes standard error on as it comes, and returns it all once the process has ended."""
    assert wine.stderr
    said = bytearray()
    # Wine's background processes can hold the pipe open for much longer.
    while True:
        has_ended = wine.poll() is not None
        if select.select([wine.stderr], [], [], 0 if has_ended else POLL_SECONDS)[0]:
            if not (piece := os.read(wine.stderr.fileno(), 65536)):
                break
            said += piece
            sys.stderr.buffer.write(piece)
            sys.stderr.buffer.flush()
        elif has_ended:
            break
    wine.wait()
    return bytes(said)


def run(command: list[str], is_repeatable: bool) -> tuple[int, bool]:
    """The exit code, and whether to try again."""
    with subprocess.Popen(command, stderr=subprocess.PIPE) as wine:
        signals: list[int] = []

        def pass_on(number: int, _: object) -> None:
            signals.append(number)
            wine.send_signal(number)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, pass_on)
        said = relay_errors(wine)
    code = wine.returncode if wine.returncode >= 0 else 128 - wine.returncode
    never_ran = code == 1 and MESSAGE in said.rstrip().rpartition(b"\n")[2]
    lost_a_child = code != 0 and MESSAGE in said
    return code, not signals and (never_ran or (is_repeatable and lost_a_child))


def main(arguments: list[str]) -> int:
    is_repeatable = arguments[0] == "--repeatable"
    for tries in range(1, MAX_TRIES + 1):
        code, again = run(arguments[is_repeatable:], is_repeatable)
        if not again:
            break
        print(f"Wine failed to start a program, in try {tries} of {MAX_TRIES}", file=sys.stderr)
    return code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
