"""Independent pieces of array work, shared between two threads.

NumPy and SciPy release Python's global lock in their loops, so a second core helps. The work is cut
up in the same way on any machine, so no result depends on the number of cores.
"""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context

_THREADS = 2
_MAX_PENDING = 16  # items that are taken ahead of the results; it bounds the memory


def map_in_threads[T, R](work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield `work(item)` for each item in order, as `map` does, but compute two at a time.

    It starts no threads for a single item, or if it is itself called from such a thread.
    """
    items = iter(items)
    first_two = list(itertools.islice(items, 2))
    items = itertools.chain(first_two, items)
    if len(first_two) < 2 or threading.current_thread() is not threading.main_thread():
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(_THREADS)
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(copy_context().run, work, item))  # with any np.errstate
            if len(pending) > _MAX_PENDING:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
