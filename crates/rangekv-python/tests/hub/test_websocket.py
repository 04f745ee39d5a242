"""ws:// and wss:// peers, and servers behind a proxy."""

import shutil
import socket
import socketserver
import ssl
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from select import select

import pytest

import rangekv
from rangekv import Store
from support import HOUR, SECRET


@contextmanager
def listening(answer: Callable[[socket.socket], None]) -> Iterator[str]:
    """A HOST:PORT at which `answer` gets each connection, on a thread of its own."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with suppress(OSError):
                answer(self.request)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def pass_on(client: socket.socket, server: rangekv.Server, header: bytes = b"") -> None:
    host, port = server.address.split(":")
    with client, socket.create_connection((host, int(port))) as hub:
        hub.sendall(header)
        while True:
            for end in select([client, hub], [], [])[0]:
                # More than a TLS record, so that none is left where `select` cannot see it.
                if not (data := end.recv(1 << 16)):
                    return
                (hub if end is client else client).sendall(data)


@pytest.fixture
def certificate(tmp_path: Path) -> Path:
    """One that signs itself, with its key beside it."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=hub"
        " -addext subjectAltName=IP:127.0.0.1 -keyout hub.key -out hub.pem"
    )
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    return tmp_path / "hub.pem"


@pytest.fixture
def secure_peer(other: Store, certificate: Path) -> Iterator[str]:
    """`other`, behind a proxy that ends TLS."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, certificate.with_suffix(".key"))
    with (
        other.serve("127.0.0.1:0", secret=SECRET) as server,
        listening(lambda it: pass_on(context.wrap_socket(it, server_side=True), server)) as address,
    ):
        yield f"wss://{address}/sync"


def test_each_call_reaches_a_peer_through_tls(
    store: Store, other: Store, secure_peer: str, certificate: Path
) -> None:
    link = {"secret": SECRET, "ca_file": certificate}
    store["here"], other["there"] = "1", "2"
    assert store.diff(secure_peer, **link).total == 2
    report = store.reconcile(secure_peer, **link)
    assert (report.sent, report.received) == (1, 1)
    with store.follow(secure_peer, **link) as follower:
        follower.wait_first_sync()
        store["new"] = "3"
        follower.wait_synced()
    assert store.fingerprint() == other.fingerprint()


def test_a_repair_fetches_through_tls(
    other: Store, secure_peer: str, certificate: Path, tmp_path: Path
) -> None:
    other.update({f"{n:04}": f"value {n:04}" * 10 for n in range(2000)})
    other.backup(path := tmp_path / "damaged.rkv")
    path.write_bytes(path.read_bytes().replace(b"value 1000", b"VALUE 1000"))
    with rangekv.open(path) as damaged:
        repairs = damaged.repair(secure_peer, secret=SECRET, ca_file=certificate)
        assert repairs.repaired and not repairs.lost
        assert damaged == other


def test_an_unknown_certificate_is_refused(store: Store, secure_peer: str) -> None:
    with pytest.raises(rangekv.SyncError, match=r"no TLS connection.*certificate"):
        store.reconcile(secure_peer, secret=SECRET)


def test_a_proxys_answer_is_named(store: Store) -> None:
    def not_found(client: socket.socket) -> None:
        client.recv(1 << 16)
        client.sendall(b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n")
        client.recv(1)

    with listening(not_found) as address, pytest.raises(rangekv.SyncError, match="status 404"):
        store.reconcile(f"ws://{address}/typo", secret=SECRET)


def test_bad_settings_are_named(
    store: Store, silent_peer: str, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    peer = silent_peer.replace("tcp", "wss")
    (tmp_path / "empty.pem").touch()
    for options, error, words in [
        ({"secret": None}, rangekv.InvalidError, "wss:// peer needs a secret"),
        ({"ca_file": tmp_path / "typo.pem"}, rangekv.MissingError, "typo.pem"),
        ({"ca_file": tmp_path / "empty.pem"}, rangekv.InvalidError, "has no certificate"),
        ({"ca_file": 7}, TypeError, "ca_file"),
    ]:
        for call in store.reconcile, store.follow:
            with pytest.raises(error, match=words):
                call(peer, **{"secret": SECRET, **options})
    with pytest.raises(rangekv.InvalidError, match="a server needs a secret"):
        store.serve("127.0.0.1:0")
    monkeypatch.setenv("no_proxy", "example.org")
    monkeypatch.setenv("https_proxy", silent_peer.replace("tcp", "socks5"))
    with pytest.raises(rangekv.InvalidError, match="https_proxy"):
        store.reconcile(peer, secret=SECRET)


def test_a_proxy_tells_the_clients_address(store: Store, other: Store) -> None:
    header = b"PROXY TCP4 192.0.2.7 127.0.0.1 4711 443\r\n"
    with other.serve("127.0.0.1:0", secret=SECRET, proxy_protocol=True) as server:
        with listening(lambda client: pass_on(client, server, header)) as address:
            store.reconcile(f"ws://{address}", secret=SECRET)
        assert server.next_sync(HOUR).address == "192.0.2.7:4711"
        with pytest.raises(rangekv.SyncError):
            store.reconcile(f"ws://{server.address}", secret=SECRET)
        assert "PROXY protocol" in server.next_sync(HOUR).error
