"""Times rangekv beside py-lmdb, rocksdict and sqlite3, and prints a table in Markdown.

Records have random 16-byte keys and 100-byte values. Every commit is on disk when it returns, reads
find the file in the system's cache, and each engine uses its own call for each job. rangekv and
lmdb take turns, and their figures are medians. The slower two, and the last row, run once.
"""

import argparse
import gc
import random
import sqlite3
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import lmdb
import rocksdict

import rangekv

Pairs = list[tuple[bytes, bytes]]
Get = Callable[[bytes], bytes]

CACHE_BYTES = 256 << 20
GETS = 100_000
COMMITS = 200
COMPARED = {"rangekv", "lmdb"}


class Rangekv:
    def __init__(self, path: str) -> None:
        self.store = rangekv.open(path)
        self.close, self.load, self.put = (
            self.store.close,
            self.store.update,
            self.store.__setitem__,
        )
        self.get, self.scan = self.store.get, self.store.items

    def load_singly(self, pairs: Pairs) -> None:
        with self.store.write() as txn:
            for key, value in pairs:
                txn[key] = value

    @contextmanager
    def snapshot(self) -> Iterator[Get]:
        with self.store.snapshot() as snapshot:
            yield snapshot.get


class Lmdb:
    def __init__(self, path: str) -> None:
        self.env = lmdb.open(path, map_size=16 << 30, sync=True, metasync=True)
        self.close = self.env.close

    def load(self, pairs: Pairs) -> None:
        with self.env.begin(write=True) as txn:
            txn.cursor().putmulti(pairs)

    def load_singly(self, pairs: Pairs) -> None:
        with self.env.begin(write=True) as txn:
            for key, value in pairs:
                txn.put(key, value)

    def put(self, key: bytes, value: bytes) -> None:
        self.load_singly([(key, value)])

    def get(self, key: bytes) -> bytes:
        with self.env.begin() as txn:
            return txn.get(key)

    @contextmanager
    def snapshot(self) -> Iterator[Get]:
        with self.env.begin() as txn:
            yield txn.get

    def scan(self) -> Iterable[tuple[bytes, bytes]]:
        return self.env.begin().cursor().iternext()


class Rocksdict:
    def __init__(self, path: str) -> None:
        options, table = rocksdict.Options(raw_mode=True), rocksdict.BlockBasedOptions()
        table.set_block_cache(rocksdict.Cache(CACHE_BYTES))
        options.set_block_based_table_factory(table)
        self.db, self.durable = rocksdict.Rdict(path, options), rocksdict.WriteOptions()
        self.durable.sync = True
        self.db.set_write_options(self.durable)
        self.close, self.put, self.get, self.scan = (
            self.db.close,
            self.db.put,
            self.db.get,
            self.db.items,
        )

    def load(self, pairs: Pairs) -> None:
        batch = rocksdict.WriteBatch(raw_mode=True)
        for key, value in pairs:
            batch.put(key, value)
        self.db.write(batch, self.durable)

    load_singly = load

    @contextmanager
    def snapshot(self) -> Iterator[Get]:
        yield self.db.snapshot().__getitem__


class Sqlite:
    PUT = "INSERT OR REPLACE INTO kv VALUES (?, ?)"

    def __init__(self, path: str) -> None:
        self.db = sqlite3.connect(path)
        self.close = self.db.close
        self.db.executescript(f"""
            PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
            PRAGMA cache_size = -{CACHE_BYTES >> 10};
            CREATE TABLE IF NOT EXISTS kv (k BLOB PRIMARY KEY, v BLOB NOT NULL) WITHOUT ROWID""")

    def load(self, pairs: Pairs) -> None:
        with self.db:
            self.db.executemany(self.PUT, pairs)

    def load_singly(self, pairs: Pairs) -> None:
        with self.db:
            for pair in pairs:
                self.db.execute(self.PUT, pair)

    def put(self, key: bytes, value: bytes) -> None:
        self.load_singly([(key, value)])

    def get(self, key: bytes) -> bytes:
        return self.db.execute("SELECT v FROM kv WHERE k = ?", (key,)).fetchone()[0]

    @contextmanager
    def snapshot(self) -> Iterator[Get]:
        with self.db:
            self.db.execute("BEGIN")
            yield self.get

    def scan(self) -> Iterable[tuple[bytes, bytes]]:
        return self.db.execute("SELECT k, v FROM kv ORDER BY k")


Engine = Rangekv | Lmdb | Rocksdict | Sqlite
ENGINES = {"rangekv": Rangekv, "lmdb": Lmdb, "rocksdict": Rocksdict, "sqlite3": Sqlite}


def read(get: Get, keys: list[bytes]) -> None:
    for key in keys:
        get(key)


def scan(engine: Engine) -> None:
    for _key, _value in engine.scan():
        pass


def run(
    kind: type[Engine], folder: Path, pairs: Pairs, clock: Callable[[], float], singly: bool
) -> Iterator[tuple[str, float]]:
    """The seconds that each job takes on a new store."""

    def timed(call: Callable[..., object], *arguments: object) -> float:
        started = clock()
        call(*arguments)
        return clock() - started

    engine = kind(str(folder / "store"))
    if singly:
        yield "load, a call for each record", timed(engine.load_singly, pairs)
        engine.close()
        return
    yield "bulk load", timed(engine.load, pairs)
    engine.close()
    engine = kind(str(folder / "store"))
    yield "first scan after opening, a record", timed(scan, engine) / len(pairs)
    sample = random.Random(2).choices(pairs, k=GETS)
    # Copies, so that reading the keys themselves misses no cache.
    keys = [bytes(bytearray(key)) for key, _ in sample]
    # The checks also fill each engine's own cache.
    assert [engine.get(key) for key in keys] == [value for _, value in sample]
    assert sum(len(value) for _, value in engine.scan()) == 100 * len(pairs)
    with engine.snapshot() as get:
        yield "get in a snapshot", timed(read, get, keys) / GETS
    del get
    yield "get on its own", timed(read, engine.get, keys) / GETS
    yield "scan, a record", timed(scan, engine) / len(pairs)
    commits = (engine.put(key, bytes(100)) for key in keys[:COMMITS])
    yield "durable commit of one record", timed(list, commits) / COMMITS
    engine.close()


def show(seconds: float) -> str:
    # Rounded first, so that 999.7 ns becomes 1 µs.
    seconds = float(f"{seconds:.3g}")
    units = (1, "s"), (1e-3, "ms"), (1e-6, "µs")
    scale, unit = next((it for it in units if seconds >= it[0]), (1e-9, "ns"))
    return f"{seconds / scale:.3g} {unit}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--engines", default=",".join(ENGINES), help="separated by commas")
    parser.add_argument("--dir", default=".", help="a folder on the disk to be measured")
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu else time.perf_counter
    names, source = arguments.engines.split(","), random.Random(1)
    pairs = [(source.randbytes(16), source.randbytes(100)) for _ in range(arguments.records)]
    gc.freeze()

    times: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    repeated = [name for name in names if name in COMPARED] * (arguments.repeats - 1)
    for name, singly in [(it, False) for it in names + repeated] + [(it, True) for it in names]:
        with tempfile.TemporaryDirectory(dir=arguments.dir) as folder:
            for job, seconds in run(ENGINES[name], Path(folder), pairs, clock, singly):
                times[job][name].append(seconds)

    print(f"| job | {' | '.join(names)} | rangekv ÷ lmdb |\n|{'---|' * (len(names) + 2)}")
    for job, runs in times.items():
        medians = {name: statistics.median(runs[name]) for name in names}
        compared = medians.keys() >= COMPARED
        ratio = f"{medians['rangekv'] / medians['lmdb']:.2f}" if compared else ""
        print(f"| {job} | {' | '.join(map(show, medians.values()))} | {ratio} |")


if __name__ == "__main__":
    main()
