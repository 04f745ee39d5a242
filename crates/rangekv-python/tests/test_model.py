"""Random calls, against dicts. RANGEKV_LONG=1 runs more seeds, and RANGEKV_SEED=n only that one."""

import os
from collections.abc import Callable
from pathlib import Path
from random import Random

import pytest

import rangekv

SEEDS = (
    [int(os.environ["RANGEKV_SEED"])]
    if "RANGEKV_SEED" in os.environ
    else range(300 if "RANGEKV_LONG" in os.environ else 6)
)
TREES = [(b"", False), (b"x", False), (b"x", True)]

Model = dict[bytes, bytes]


def some_key(random: Random) -> bytes:
    return bytes(random.choices(b"\x00ab\xfe\xff", k=random.randrange(5)))


def some_value(random: Random) -> bytes:
    return random.randbytes(random.choice([0, 1, 20, 20, 20, 300, 6000]))


def some_range(random: Random, model: Model) -> tuple[dict[str, bytes], list[bytes]]:
    where = {
        name: some_key(random) for name in ("prefix", "start", "stop") if random.random() < 0.4
    }
    keys = [key for key in model if key.startswith(where.get("prefix", b""))]
    keys = [key for key in keys if key >= where.get("start", b"")]
    return where, sorted(key for key in keys if "stop" not in where or key < where["stop"])


def outcome(call: Callable[..., object], *arguments: object) -> object:
    try:
        return call(*arguments)
    except KeyError as error:
        return "missing", error.args


def check_reads(random: Random, view: rangekv.View, model: Model) -> None:
    probes = [some_key(random) for _ in range(4)]
    for key in probes:
        assert outcome(view.__getitem__, key) == outcome(model.__getitem__, key)
        assert (view.get(key, 7), key in view) == (model.get(key, 7), key in model)
    assert view.get_many(probes) == [model.get(key) for key in probes]
    where, keys = some_range(random, model)
    items = [(key, model[key]) for key in keys]
    assert list(iter(view.items(**where))) == items
    assert list(iter(view.keys(**where, reverse=True))) == keys[::-1]
    assert list(reversed(view.values(**where))) == [model[key] for key in keys[::-1]]
    assert [key in view.keys(**where) for key in probes] == [key in keys for key in probes]
    if random.random() < 0.3:
        assert (len(view), len(view.keys(**where))) == (len(model), len(keys))
        assert view.summary(**where).records == len(keys)
        assert view.first() == min(model.items(), default=None)
        assert view.last() == max(model.items(), default=None)


def write(random: Random, writer: rangekv.Writer, model: Model) -> None:
    key, value = some_key(random), some_value(random)
    match random.randrange(14):
        case 0 | 1:
            assert outcome(writer.__delitem__, key) == outcome(model.__delitem__, key)
        case 2:
            assert outcome(writer.pop, key) == outcome(model.pop, key)
        case 3:
            assert writer.setdefault(key, value) == model.setdefault(key, value)
        case 4 | 5:
            items = [(some_key(random), some_value(random)) for _ in range(random.randrange(60))]
            writer.update(random.choice([list, dict, iter])(items))
            model.update(items)
        case 6:
            where, keys = some_range(random, model)
            assert random.choice([writer.remove_range, writer.evict])(**where) == len(keys)
            for key in keys:
                del model[key]
        case 7:
            keys = [some_key(random) for _ in range(5)]
            writer.remove_many(keys)
            for key in keys:
                model.pop(key, None)
        case 8 if model:
            last = random.random() < 0.5
            key = max(model) if last else min(model)
            assert writer.popitem(last) == (key, model.pop(key))
        case 9:
            old = random.choice([model.get(key), None, b"other"])
            holds = old == model.get(key)
            assert writer.compare_and_swap(key, old, value) == holds
            if holds:
                model[key] = value
        case _:
            writer[key] = model[key] = value


def scan_while_writing(random: Random, writer: rangekv.Writer, model: Model) -> None:
    """Each step gives the next key that is there at that moment."""
    reverse, last = random.random() < 0.5, None
    scan = iter(writer.items(reverse=reverse))
    for _ in range(25):
        ahead = [key for key in model if last is None or (key < last if reverse else key > last)]
        if not ahead:
            assert next(scan, None) is None
            return
        last = max(ahead) if reverse else min(ahead)
        assert next(scan) == (last, model[last])
        if random.random() < 0.3:
            write(random, writer, model)


def tree_of(
    holder: rangekv.Store | rangekv.Snapshot | rangekv.Transaction, tree: tuple[bytes, bool]
) -> rangekv.View:
    name, local = tree
    return holder.open_local_tree(name) if local else holder.open_tree(name)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_store_behaves_as_dicts_do(seed: int, tmp_path: Path) -> None:
    random = Random(seed)
    models = {tree: Model() for tree in TREES}
    for _ in range(3):
        with rangekv.open(tmp_path / "a.rkv", durable=False) as store:
            snapshots = []
            for _ in range(40):
                tree = random.choice(TREES)
                check_reads(random, tree_of(store, tree), models[tree])
                changed = {tree: dict(model) for tree, model in models.items()}
                if random.random() < 0.6:
                    write(random, tree_of(store, tree), changed[tree])
                else:
                    txn = store.write()
                    for tree in random.choices(TREES, k=random.randrange(8)):
                        step = random.choice([write, write, check_reads, scan_while_writing])
                        step(random, tree_of(txn, tree), changed[tree])
                    if random.random() < 0.3:
                        txn.rollback()
                        continue
                    txn.commit()
                models = changed
                if random.random() < 0.1:
                    snapshots.append((store.snapshot(), models))
            for holder, expected in [*snapshots, (store, models)]:
                for tree in TREES:
                    assert tree_of(holder, tree) == expected[tree]
                    check_reads(random, tree_of(holder, tree), expected[tree])
            assert store.verify() == []
