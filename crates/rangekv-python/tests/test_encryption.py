"""Encrypted stores, in this process and in its workers."""

import multiprocessing
import pickle
import subprocess
from pathlib import Path

import pytest

import rangekv
from rangekv import EncryptionKeyError, Store
from support import COMMAND

KEY = bytes(range(31)) + b"\n"


@pytest.fixture
def key_file(tmp_path: Path) -> Path:
    rangekv.keygen(tmp_path / "store.key")
    return tmp_path / "store.key"


def test_only_its_key_opens_a_store(store: Store, tmp_path: Path, key_file: Path) -> None:
    path = tmp_path / "encrypted.rkv"
    with rangekv.open(path, encryption_key=KEY) as encrypted:
        encrypted["planted key"] = "planted value"
        assert (encrypted.encrypted, store.encrypted) == (True, False)
    before = path.read_bytes()
    assert b"planted" not in before
    with pytest.raises(EncryptionKeyError, match="no key was given"):
        rangekv.open(path)
    with pytest.raises(EncryptionKeyError, match="the key is wrong"):
        rangekv.open(path, encryption_key_file=key_file)
    with pytest.raises(EncryptionKeyError, match="not encrypted"):
        rangekv.open(store.path, encryption_key=KEY)
    assert path.read_bytes() == before

    (tmp_path / "hex.key").write_text(KEY.hex())
    command = [COMMAND, "get", path, "planted key", "--encryption-key-file", tmp_path / "hex.key"]
    assert subprocess.check_output(command).strip() == b"planted value"


def test_a_bad_key_makes_no_store(tmp_path: Path) -> None:
    path = tmp_path / "a.rkv"
    for options, error in [
        ({"encryption_key": ""}, rangekv.InvalidError),
        ({"encryption_key": "a password"}, rangekv.InvalidError),
        ({"encryption_key": 7}, TypeError),
        ({"encryption_key": KEY, "encryption_key_file": path}, rangekv.InvalidError),
        ({"encryption_key": KEY, "format": 2}, rangekv.InvalidError),
        ({"encryption_key_file": tmp_path / "absent"}, rangekv.MissingError),
    ]:
        with pytest.raises(error) as raised:
            rangekv.open(path, **options)
        assert "password" not in str(raised.value)
    assert not path.exists()


def test_peers_and_copies_have_keys_of_their_own(
    store: Store, tmp_path: Path, key_file: Path
) -> None:
    store["key"] = "value"
    store.copy_with(tmp_path / "encrypted.rkv", encryption_key_file=key_file)
    with rangekv.open(tmp_path / "encrypted.rkv", encryption_key_file=key_file) as encrypted:
        encrypted.backup(tmp_path / "backup.rkv")
        encrypted["key"] = "mistake"
        assert encrypted.reconcile(store.path).sent == 1
        with pytest.raises(EncryptionKeyError, match="pass the store"):
            encrypted.restore(tmp_path / "backup.rkv")
        with rangekv.open(tmp_path / "backup.rkv", encryption_key_file=key_file) as backup:
            encrypted.restore(backup)
        encrypted.copy_with(tmp_path / "plain.rkv")
    with rangekv.open(tmp_path / "plain.rkv") as plain:
        assert dict(plain) == {b"key": b"value"}


def put(store: Store, key: str) -> None:
    store[key] = "from a worker"


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_workers_get_the_key_that_the_store_has_now(
    method: str, tmp_path: Path, key_file: Path
) -> None:
    with rangekv.open(tmp_path / "a.rkv", encryption_key=KEY) as store:
        with pytest.raises(TypeError, match="would hold its key"):
            pickle.dumps(store)
        with pytest.raises(rangekv.InvalidError):
            store.rekey()
        assert store.rekey(encryption_key_file=key_file)
        assert key_file.read_bytes().strip() not in pickle.dumps(store)
        worker = multiprocessing.get_context(method).Process(target=put, args=(store, method))
        worker.start()
        worker.join()
        assert (worker.exitcode, list(store), store.verify()) == (0, [method.encode()], [])


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_workers_find_a_key_that_another_process_has_put_in_the_file(
    method: str, tmp_path: Path, key_file: Path
) -> None:
    with rangekv.open(tmp_path / "a.rkv", encryption_key_file=key_file) as store:
        new = tmp_path / "new.key"
        rangekv.keygen(new)
        keys = ["--encryption-key-file", key_file, "--new-encryption-key-file", new]
        subprocess.check_output([COMMAND, "rekey", store.path, *keys])
        new.replace(key_file)
        worker = multiprocessing.get_context(method).Process(target=put, args=(store, method))
        worker.start()
        worker.join()
        assert (worker.exitcode, list(store)) == (0, [method.encode()])
