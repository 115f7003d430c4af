"""The progress bar."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def progress_bar(total: int, show: bool | None, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yield a function that any thread may call with its count of newly finished points."""
    lock = threading.Lock()
    hidden = None if show is None else not show
    with tqdm(
        total=total, initial=done, unit=" points", unit_scale=total >= 1000, disable=hidden
    ) as bar:

        def advance(count: int) -> None:
            with lock:
                bar.update(count)

        yield advance


def scaled(advance: Callable[[int], object], points: int, orbits: int) -> Callable[[int], None]:
    """Return a function that is told of orbits, where `points` points take that many `orbits`."""
    lock, owed = threading.Lock(), 0

    def on_finished(count: int) -> None:
        nonlocal owed
        with lock:
            whole, owed = divmod(owed + count * points, orbits)
        advance(whole)

    return on_finished
