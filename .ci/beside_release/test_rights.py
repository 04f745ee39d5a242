"""A client of one side, held to its rights by the access file of the other."""

import itertools

from support import (
    OLD,
    ROLES,
    TRANSPORTS,
    Case,
    drifted,
    sample,
    since_0_2,
    winners,
    within,
    without,
)

GRANTS = """
read = [{ tree = "users" }]
write = [{ tree = "", prefix = "gw/" }, { tree = "users", prefix = "gw/" }]
"""


@since_0_2
class Rights(Case):
    def setUp(self) -> None:
        super().setUp()
        shared = sample(300)
        shared |= {(tree, b"gw/" + key[:30]): it for (tree, key), it in sample(300, 1).items()}
        self.here, self.there = drifted(shared, 200)

    def test_what_the_grants_cover_works(self) -> None:
        for (client, server), transport in itertools.product(ROLES, TRANSPORTS):
            with self.subTest(client=client.name, transport=transport):
                OLD.create("here.rkv", here := self.here)
                OLD.create("there.rkv", there := self.there)
                with server.serving("there.rkv", transport, grants=GRANTS) as peer:
                    users = ["here.rkv", *peer, "--tree=users"]
                    client.run("sync", *users, "--prefix=gw/")
                    both = winners(within(here, "users", b"gw/"), within(there, "users", b"gw/"))
                    here, there = here | both, there | both
                    self.assert_holds(client, "here.rkv", here)

                    client.run("diff", *users, exit_code=1)
                    client.run("sync", *users, "--mirror")
                    client.run("diff", *users)
                    here = without(here, within(here, "users")) | within(there, "users")

                    readings = ["--tree=", "--prefix=gw/", "--push", "--evict"]
                    client.run("sync", "here.rkv", *peer, *readings)
                    handed = within(here, "", b"gw/")
                self.assert_both_read("here.rkv", without(here, handed))
                self.assert_both_read("there.rkv", winners(there, handed))

    def test_what_they_do_not_cover_is_refused_before_anything_moves(self) -> None:
        OLD.create("here.rkv", self.here)
        OLD.create("there.rkv", self.there)
        for (client, server), transport in itertools.product(ROLES, TRANSPORTS):
            with server.serving("there.rkv", transport, grants=GRANTS) as peer:
                for flags in (
                    [],
                    ["--tree=users"],
                    ["--tree=", "--prefix=gw/", "--pull"],
                    ["--tree=zoë", "--mirror"],
                    ["--tree=", "--prefix=g", "--push", "--evict"],
                ):
                    with self.subTest(client=client.name, transport=transport, flags=flags):
                        report = client.json("sync", "here.rkv", *peer, *flags, exit_code=2)
                        error = report["peers"][0]["error"]
                        self.assertIn('may read tree "users"', error)
                        self.assertNotIn("the peer failed", error)
        self.assert_both_read("here.rkv", self.here)
        self.assert_both_read("there.rkv", self.there)
