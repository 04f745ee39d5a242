"""Watchers, in threads and in asyncio."""

import asyncio
import threading

import pytest

import rangekv
from rangekv import Event, Store


def test_each_change_is_an_event(store: Store) -> None:
    with store.watch("k") as watcher:
        assert watcher.next_event(0) is None
        store.update(k1="1", other="2")
        assert next(watcher) == Event("insert", b"k1", b"1")
        del store["k1"]
        assert next(watcher) == Event("remove", b"k1", None)
        store["k2"] = ""
        assert next(watcher).value == b""
        store.evict(prefix="k2")
        assert next(watcher) == Event("evict", b"k2", None)
        threading.Timer(0.1, watcher.close).start()
        assert list(watcher) == []


def test_many_tasks_share_one_thread(store: Store) -> None:
    async def collect(watcher: rangekv.Watcher) -> list[bytes]:
        values = []
        async for event in watcher:
            values.append(event.value)
            watcher.close()
        return values

    async def main() -> None:
        before = threading.active_count()
        tasks = [asyncio.create_task(collect(store.watch(f"{n}/"))) for n in range(50)]
        await asyncio.sleep(0.05)
        assert threading.active_count() <= before + 1
        store.update({f"{n}/": str(n) for n in range(50)})
        assert await asyncio.gather(*tasks) == [[b"%d" % n] for n in range(50)]

    asyncio.run(main())


def test_a_cancelled_task_loses_no_event_and_a_close_wakes_one(store: Store) -> None:
    async def main() -> None:
        watcher = store.watch()
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(anext(watcher), 0.05)
        store["a"] = "1"
        assert (await anext(watcher)).key == b"a"
        asyncio.get_running_loop().call_later(0.05, store.close)
        with pytest.raises(rangekv.ClosedError):
            await anext(watcher)

    asyncio.run(main())
