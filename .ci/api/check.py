"""Checks that the libraries and the Python package keep every fact of each release's public API.

The facts of a release are in the folder named for it. At a release, `--record VERSION` writes them.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from listing import Library
from python_listing import Package

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
LIBRARIES = ("rangekv", "rangekv-cloud", "rangekv-reconcile", "rangekv-tree")
FEATURES = "rangekv/http,rangekv/json,rangekv/serde,rangekv/sled,rangekv-reconcile/treap"
NEEDS_FEATURES = " [with features]"


def facts_with(workspace: Path, features: str) -> dict[str, set[str]]:
    # A folder of its own, since build scripts rerun whenever RUSTC_BOOTSTRAP changes.
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "api"
    files = {name: target / "doc" / f"{name.replace('-', '_')}.json" for name in LIBRARIES}
    for file in files.values():
        file.unlink(missing_ok=True)
    command = ["cargo", "doc", "--quiet", "--locked", "--no-deps", "--lib"]
    command += [f"--features={features}", f"--target-dir={target}"]
    # Only macros and build scripts run here, for less time than optimising them takes.
    command += ['--config=profile.dev.package."*".opt-level=0']
    command += [f"--package={name}" for name in LIBRARIES]
    flags = "-Z unstable-options --output-format json --cap-lints allow"
    flags += " --document-hidden-items --document-private-items"
    # rustdoc's JSON is unstable. RUSTC_BOOTSTRAP lets the stable toolchain write it.
    environment = os.environ | {"RUSTC_BOOTSTRAP": "1", "RUSTDOCFLAGS": flags}
    subprocess.run(command, cwd=workspace, env=environment, check=True)
    docs = {file.stem: json.loads(file.read_bytes()) for file in files.values()}
    return {name: Library(file.stem, docs).facts() for name, file in files.items()}


def record(folder: Path, plain: dict[str, set[str]], featured: dict[str, set[str]]) -> None:
    folder.mkdir()
    for name in plain:
        lines = plain[name] | {fact + NEEDS_FEATURES for fact in featured[name] - plain[name]}
        (folder / f"{name}.txt").write_text("\n".join(sorted(lines)) + "\n", encoding="utf-8")


def check(plain: dict[str, set[str]], featured: dict[str, set[str]]) -> bool:
    kept, broken = 0, 0
    for file in sorted(HERE.glob("*/*.txt")):
        released = file.read_text(encoding="utf-8").splitlines()
        always = plain[file.stem] & featured[file.stem]
        today = always | {fact + NEEDS_FEATURES for fact in featured[file.stem]}
        for fact in released:
            if fact in today:
                kept += 1
                continue
            broken += 1
            print(f"release {file.parent.name} has  {fact}")
            subject = fact.partition(": ")[0] + ": "
            for new in sorted(always.difference(released)):
                if new.startswith(subject):
                    print(f"  this tree has  {new}")
    print(f"released API: {kept} facts hold, {broken} do not")
    return kept > 0 and broken == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", metavar="VERSION", help="write a new release's facts")
    parser.add_argument("--workspace", type=Path, default=ROOT, help="the source to read")
    arguments = parser.parse_args()
    plain, featured = (facts_with(arguments.workspace, features) for features in ("", FEATURES))
    python = Package(arguments.workspace / "crates/rangekv-python/python").facts()
    plain["python"] = featured["python"] = python
    if arguments.record:
        record(HERE / arguments.record, plain, featured)
    return 0 if check(plain, featured) else 1


if __name__ == "__main__":
    sys.exit(main())
