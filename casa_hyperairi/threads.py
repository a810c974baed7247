"""Work on several threads, with results that do not depend on how many."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_order(
    work: Callable[[Item], Result], items: Iterable[Item], nthreads: int
) -> Generator[Result, None, None]:
    """Yield results in order, holding no more of them than there are threads.

    The items are made in the caller's thread, while the others work.
    """
    if nthreads == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(nthreads) as pool:
        waiting: deque[Future[Result]] = deque()
        for item in items:
            if len(waiting) == nthreads:
                yield waiting.popleft().result()
            waiting.append(pool.submit(work, item))
        while waiting:
            yield waiting.popleft().result()
