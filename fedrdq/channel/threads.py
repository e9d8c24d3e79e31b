"""Sharing work among threads so that no result depends on their number."""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Generic, TypeVar

import numba

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_AHEAD = 2  # Items for each thread that may be begun and not yet taken.


@functools.lru_cache(maxsize=1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Threads that outlive a call, since new ones are slow to reach another core. A forked process gets its own."""
    return ThreadPoolExecutor(threads, "fedrdq")


class Spares(Generic[_Item]):
    """Working memory that threads borrow. There are never more pieces than were in use at once."""

    def __init__(self, make: Callable[[], _Item]) -> None:
        self._make = make
        self._free: list[_Item] = []

    def get(self) -> _Item:
        try:
            return self._free.pop()
        except IndexError:
            return self._make()

    def put(self, piece: _Item) -> None:
        self._free.append(piece)

    def clear(self) -> None:
        self._free.clear()


class _Line(Generic[_Item, _Result]):
    """Each thread draws an item and works on it. Then it hands over every finished result whose turn has come."""

    def __init__(
        self, work: Callable[[_Item], _Result], items: Iterator[_Item], take: Callable[[_Result], object], threads: int
    ) -> None:
        self._work, self._items, self._take, self._threads = work, enumerate(items), take, threads
        self._drawing, self._taking = threading.Lock(), threading.Lock()
        self._room = threading.Semaphore(_AHEAD * threads)
        self._finished: dict[int, _Result | Exception] = {}
        self._turn, self._stopped = 0, False

    def run(self) -> None:
        try:
            while self._step():
                pass
        finally:
            self._stopped = True
            self._room.release(self._threads)

    def _step(self) -> bool:
        self._room.acquire()
        with self._drawing:
            drawn = None if self._stopped else next(self._items, None)
        if drawn is None:
            return False
        number, item = drawn
        outcome: _Result | Exception
        try:
            outcome = self._work(item)
        except Exception as error:  # It waits for its turn, so the first item's error is the one that is raised.
            outcome = error
        with self._taking:
            self._finished[number] = outcome
            while self._turn in self._finished:
                if isinstance(outcome := self._finished.pop(self._turn), Exception):
                    raise outcome
                self._take(outcome)
                self._turn += 1
                self._room.release()
        return True


def in_order(
    work: Callable[[_Item], _Result],
    items: Iterable[_Item],
    take: Callable[[_Result], object] = lambda _: None,
    *,
    alone: bool = False,
) -> None:
    """`take(work(item))` for each item, with `work` on up to NUMBA_NUM_THREADS threads, the caller's among them.

    Items are drawn one at a time, and results are taken one at a time and in the items' order, each by whichever
    thread is free. Only two results for each thread are held at once, however many items there are. With `alone`,
    the caller does it all.
    """
    most, items = numba.config.NUMBA_NUM_THREADS, iter(items)  # type: ignore[attr-defined]
    first = list(itertools.islice(items, most))
    items = itertools.chain(first, items)
    if alone or len(first) <= 1:
        for item in items:
            take(work(item))
        return
    line = _Line(work, items, take, len(first))
    helpers = [_pool(most - 1, os.getpid()).submit(line.run) for _ in first[1:]]
    try:
        line.run()
    finally:  # A helper that has not started is queued behind another caller's, and nothing is left for it.
        wait(started := [helper for helper in helpers if not helper.cancel()])
    for helper in started:
        helper.result()
