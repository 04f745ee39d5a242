"""The example application, which asserts what it shows."""

from pathlib import Path

from support import run_script


def test_the_orders_example_runs(tmp_path: Path) -> None:
    ran = run_script((Path(__file__).parents[2] / "examples/orders.py").read_text(), tmp_path)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "The orders agree.\n", "")
