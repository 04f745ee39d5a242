"""Orders that two users edit offline, and a hub that has the last word on them."""

import tempfile
from pathlib import Path

import rangekv

ACCESS = """
[client.ada]
secret-file = "ada.key"
read = [{ tree = "*" }]
write = [{ tree = "orders" }, { tree = "payments" }]

[client.bob]
secret-file = "bob.key"
read = [{ tree = "orders" }]
write = [{ tree = "orders" }]
"""


def check(write: rangekv.IncomingWrite) -> str | None:
    """The hub's rules. It sees an order as it would be after the merge."""
    if write.document is None:
        return "only documents are taken, and none is deleted"
    if write.tree == b"orders" and write.document.get("quantity") not in range(1, 100):
        return "the quantity must be from 1 to 99"
    return None


def invoice(path: Path) -> list[bytes]:
    """One run of a consumer of the feed. It returns the orders that have changed since the last."""
    with rangekv.open(path) as store:
        cursor = store.open_local_tree("invoicing").get("cursor")
        try:
            changes = store.changes(since=cursor.decode() if cursor else None, trees=["orders"])
        except rangekv.StaleCursorError:  # As after a purge. It reads every order again.
            changes = store.changes(trees=["orders"])
        seen = []
        with store.write() as txn:  # The work and the cursor commit together.
            for change in changes:
                if change.document and change.document.get("status") == "paid":
                    txn.open_local_tree("invoices")[change.key] = change.document["customer"]
                seen.append(change.key)
            txn.open_local_tree("invoicing")["cursor"] = changes.cursor
        return seen


def main(folder: Path) -> None:
    rangekv.keygen(folder / "ada.key")
    rangekv.keygen(folder / "bob.key")
    (folder / "access.toml").write_text(ACCESS)
    with rangekv.open(folder / "hub.rkv") as hub:  # The hub decides what its trees hold.
        hub.open_documents("orders")
        hub.open_documents("payments")
    with (
        rangekv.open(folder / "hub.rkv") as hub,
        rangekv.open(folder / "ada.rkv") as ada,
        rangekv.open(folder / "bob.rkv") as bob,
        hub.serve("127.0.0.1:0", access_file=folder / "access.toml", check=check) as server,
    ):

        def sync(store: rangekv.Store, give_up: bool = False) -> rangekv.Report:
            """Each side takes all of a sync or none of it."""
            return store.reconcile(
                f"tcp://{server.address}",
                secret_file=store.path.with_suffix(".key"),
                granted=True,
                atomic=True,
                rejected="revert" if give_up else "hold",
            )

        adas, bobs = ada.open_documents("orders"), bob.open_documents("orders")
        adas["o1"] = {"customer": "acme", "quantity": 2, "status": "open"}
        adas["o2"] = {"customer": "zenith", "quantity": 5, "status": "open"}
        sync(ada)
        sync(bob)

        # Offline edits to different fields both survive.
        adas.patch("o1", {"quantity": 3})
        bobs.patch("o1", {"note": "fragile"})
        for store in ada, bob, ada:
            sync(store)
        merged = {"customer": "acme", "quantity": 3, "status": "open", "note": "fragile"}
        assert adas["o1"] == bobs["o1"] == merged

        # The hub refuses a write. Bob is told why, and gives up what he has not synced.
        bobs.patch("o2", {"quantity": 0})
        [refused] = sync(bob).held
        assert refused.message == "the quantity must be from 1 to 99"
        assert sync(bob, give_up=True).reverted == 1
        assert bobs["o2"]["quantity"] == 5
        assert invoice(hub.path) == [b"o1", b"o2"]

        # An order and its payment reach the hub in one commit.
        with ada.write() as txn:
            txn.open_documents("orders").patch("o1", {"status": "paid"})
            txn.open_documents("payments")["p1"] = {"order": "o1", "cents": 4500}
        assert sync(ada).sent == 2

        # Bob finds the order by its customer. He has no right to the payment.
        sync(bob)
        by_customer = bobs.open_index("customer")
        assert list(by_customer.get("acme")) == [(b"o1", {**merged, "status": "paid"})]
        assert b"payments" not in bob.tree_names()

        # The consumer starts anew, and gets just what has changed.
        assert invoice(hub.path) == [b"o1"]
        assert invoice(hub.path) == []
        assert dict(hub.open_local_tree("invoices")) == {b"o1": b"acme"}
    print("The orders agree.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
