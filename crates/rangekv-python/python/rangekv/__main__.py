"""The `rangekv` command, also as `python -m rangekv`."""

import signal
import sys

from . import _core


def main() -> int:
    """Runs the command with this process's arguments, and returns its exit code."""
    # Python's handler would only note a Ctrl-C, until the command had ended.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _core.run_command(["rangekv", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
