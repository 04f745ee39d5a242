"""The `rangekv` command, also as `python -m rangekv`."""

import os
import signal
import sys

from . import _core


def main() -> int:
    """Runs the command with this process's arguments, and returns its exit code."""
    # Python's handler would only note a Ctrl-C, until the command had ended.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # As Rust's own start does: no file that the command opens may become a standard stream.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(spare, True)
    os.close(spare)
    return _core.run_command(["rangekv", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
