"""Functions that are at work while things are closed, collected or forked, or the program ends."""

import os
import textwrap
from pathlib import Path

import pytest

from support import SECRET, run_script

# A server's thread and a follower's are in a merge function when the rest of the script starts.
BUSY = f"""
import gc, os, threading, time, rangekv

entered, then = threading.Semaphore(0), lambda: None

def slow(key, one, other):
    entered.release()
    time.sleep(0.3)
    then()
    return max(one, other)

a, b, c, d = (rangekv.open(name, merge={{"": ("max", slow)}}) for name in "abcd")
a["k"], b["k"], c["k"], d["k"] = "2", "1", "1", "2"
server = b.serve("127.0.0.1:0", secret="{SECRET}")
pusher = a.follow("tcp://" + server.address, secret="{SECRET}", direction="push")
puller = c.follow(d, direction="pull")
entered.acquire(), entered.acquire()
"""

ENDINGS = {
    "exit": "",
    "close the parts": "server.close(), puller.close(), pusher.close()",
    "close the stores": "b.close(), c.close(), d.close(), a.close()",
    "drop": "del server, pusher, puller, a, b, c, d",
    "collect within the function": """
        gc.disable()
        cycle = [server, pusher, puller, a, b, c, d]
        cycle.append(cycle)
        del server, pusher, puller, a, b, c, d, cycle
        collected = threading.Event()
        then = lambda: (gc.collect(), collected.set())
        collected.wait()
        for name in "bc":
            rangekv.open(name).clear()
    """,
    "exit while a daemon writes": """
        def write():
            try:
                while True:
                    d["k"] = "0"
            except rangekv.ClosedError:
                pass
        threading.Thread(target=write, daemon=True).start()
        entered.acquire()
    """,
}
if hasattr(os, "fork"):
    ENDINGS["fork"] = """
        import warnings
        warnings.simplefilter("ignore")
        if os.fork() == 0:
            d["k"] = "3"
            raise SystemExit
        assert os.wait()[1] == 0 and d["k"] == b"3"
    """


@pytest.mark.parametrize("ending", ENDINGS)
def test_nothing_hangs_or_crashes(ending: str, tmp_path: Path) -> None:
    ran = run_script(BUSY + textwrap.dedent(ENDINGS[ending]) + "\nprint('done')", tmp_path)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "done\n", "")
