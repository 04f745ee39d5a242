"""One store's file, used by the release and by this tree in turn."""

from support import (
    FIRST_VERSION,
    NEW,
    OLD,
    ROLES,
    SCHEMES,
    Case,
    drifted,
    only_0_1,
    sample,
    winners,
)


class Stores(Case):
    def test_the_releases_stores_open_whole(self) -> None:
        for scheme in SCHEMES:
            with self.subTest(scheme):
                first = sample(2000)
                later, _ = drifted(first, 200)
                OLD.create("a.rkv", first, scheme)
                OLD.write("a.rkv", later)
                OLD.run("purge", "a.rkv", "--tree=users", f"--before={FIRST_VERSION}")
                self.assert_both_read("a.rkv", later)
                stat = NEW.json("stat", "a.rkv", "--tree=users")
                self.assertEqual((stat["scheme"], stat["horizon"]), (scheme, FIRST_VERSION))

    def test_the_release_uses_a_store_that_this_tree_wrote_and_compacted(self) -> None:
        for scheme in SCHEMES:
            for creator in (OLD, NEW):
                with self.subTest(scheme, made_by=creator.name):
                    records = sample(1000)
                    creator.create("a.rkv", records, scheme, shared=True)
                    for seed, writer in enumerate([NEW, OLD, NEW, OLD], start=1):
                        more = drifted(records, 100 + seed)[0] | sample(300, seed * 10)
                        writer.write("a.rkv", more)
                        records = winners(records, more)
                        if seed == 3:
                            NEW.run("compact", "a.rkv")
                        self.assert_both_read("a.rkv", records)

    def test_each_reads_the_others_backup(self) -> None:
        records = sample(1000)
        for creator, copier in ROLES:
            creator.create("a.rkv", records, shared=True)
            copier.run("backup", "a.rkv", f"{copier.name}.rkv")
            self.assert_both_read(f"{copier.name}.rkv", records)

    def test_single_writes_share_one_clock(self) -> None:
        OLD.create("a.rkv", sample(100))
        versions = []
        for turn, (writer, reader) in enumerate(ROLES * 3):
            writer.run("put", "a.rkv", "key", str(turn))
            version, value = reader.read("a.rkv")["", b"key"]
            self.assertEqual(value, str(turn).encode())
            versions.append(version)
        self.assertEqual(versions, sorted(set(versions)))

    def test_a_running_server_sees_the_others_commits(self) -> None:
        for writer, server in ROLES:
            with self.subTest(server=server.name):
                records = sample(1000)
                server.create("a.rkv", records, shared=True)
                server.create("b.rkv", {}, shared=True)
                with server.serving("a.rkv", "tcp") as peer:
                    for seed in (1, 2):
                        ours, theirs = sample(200, seed * 10), sample(200, seed * 10 + 1)
                        writer.write("a.rkv", ours)
                        writer.write("b.rkv", theirs)
                        writer.run("compact", "a.rkv")
                        server.run("sync", "b.rkv", *peer)
                        records |= ours | theirs
                        self.assert_holds(server, "b.rkv", records)
                self.assert_both_read("a.rkv", records)

    @only_0_1
    def test_the_first_eviction_waits_for_the_releases_writer_and_then_keeps_it_out(self) -> None:
        records = sample(1000)
        OLD.create("a.rkv", records)
        with OLD.serving("a.rkv", "tcp"):
            NEW.run("evict", "a.rkv", "--tree=users", "--all", exit_code=2)
        self.assert_both_read("a.rkv", records)
        NEW.run("evict", "a.rkv", "--tree=users", "--all")
        OLD.run("put", "a.rkv", "key", "value", exit_code=2)
        self.assert_holds(NEW, "a.rkv", {at: it for at, it in records.items() if at[0] != "users"})

    def test_the_releases_idle_reader_serves_on_after_the_step_to_format_2(self) -> None:
        records = sample(1000)
        OLD.create("a.rkv", records)
        OLD.create("b.rkv", {})
        with OLD.serving("a.rkv", "tcp", "--read-only") as peer:
            NEW.run("evict", "a.rkv", "--tree=users", "--all")
            NEW.run("drop-tree", "a.rkv", "zoë")
            OLD.run("sync", "b.rkv", *peer, "--pull")
        self.assert_holds(OLD, "b.rkv", {at: it for at, it in records.items() if not at[0]})
