"""Work cut into batches and run on an executor, wherever its workers are."""

from __future__ import annotations

import math
import pickle
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

from levelcross._progress import QUIET_SECONDS, is_watched
from levelcross.errors import ModelError
from levelcross.parts.frozen import describe
from levelcross.simulation.run import available_cores

#: Takes a slice of the items, and gives a result for each in turn.
Task = Callable[[Any], Iterator[Any]]

#: A batch that is lost is halved and run again, to find the item at fault. This caps the halvings, for when all are.
_MOST_SPLITS = 64
#: Batches grow with the root of the work, but there are at least so many, so that workers finish together.
_FEWEST_BATCHES = 32


class Failure(NamedTuple):
    """In place of a result."""

    error: BaseException


class _Parcel:
    """Goes by cloudpickle, which carries lambdas, whichever pickler the executor uses; and is not copied in-process."""

    def __init__(self, *contents: Any) -> None:
        self.contents = contents
        self.abandoned = False

    def pickling_error(self) -> Exception | None:
        """Why it cannot be sent, if it cannot."""
        try:
            self.__reduce__()
        except Exception as error:
            return error
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _unpack, (cloudpickle.dumps(self.contents),)


def _unpack(data: bytes) -> _Parcel:
    return _Parcel(*pickle.loads(data))


def _run(parcel: _Parcel) -> _Parcel:
    task, items = parcel.contents
    results = []
    for result in task(items):
        if parcel.abandoned:
            break
        results.append(result)
    return _Parcel(*results)


def run_all(task: Task, items: Any, executor: Any, progress: bool | None) -> list[Any]:
    """The results in the order of the items, which can be sliced. One that no worker could deliver is a `Failure`."""
    results: list[Any] = [None] * len(items)
    size = max(1, min(2 * math.isqrt(len(items)), len(items) // _FEWEST_BATCHES))
    finished: queue.SimpleQueue[Future[_Parcel]] = queue.SimpleQueue()
    running: dict[Future[_Parcel], tuple[range, _Parcel]] = {}
    splits = 0

    def submit(batch: range) -> None:
        parcel = _Parcel(task, items[batch.start : batch.stop])
        try:
            future = pool.submit(_run, parcel)
        except Exception:  # Dask pickles here, where other executors do so later and fail the future
            if (error := parcel.pickling_error()) is None:
                raise
            future = Future()
            future.set_exception(error)
        running[future] = batch, parcel
        future.add_done_callback(finished.put)

    with _executor(executor) as pool, _bar(len(items), progress) as advance:
        try:
            for start in range(0, len(items), size):
                submit(range(start, min(start + size, len(items))))
            while running:
                future = _next(finished)
                batch, parcel = running.pop(future)
                try:
                    results[batch.start : batch.stop] = future.result().contents
                except (Exception, CancelledError) as error:
                    results[batch.start : batch.stop] = [Failure(error)] * len(batch)
                    if len(batch) > 1:
                        never_left = parcel.pickling_error() is not None  # halving it costs no worker anything
                        splits += not never_left
                        if (never_left or splits <= _MOST_SPLITS) and _retry(submit, batch):
                            continue
                advance(len(batch))
        finally:
            for future, (_, parcel) in running.items():
                parcel.abandoned = True
                future.cancel()
    return results


def _next(finished: queue.SimpleQueue[Future[_Parcel]]) -> Future[_Parcel]:
    """Waits in short spells, because on Windows an endless wait is deaf to Ctrl-C."""
    while True:
        try:
            return finished.get(timeout=0.25)
        except queue.Empty:
            pass


def _retry(submit: Callable[[range], None], batch: range) -> bool:
    try:
        submit(batch[: len(batch) // 2])
        submit(batch[len(batch) // 2 :])
    except Exception:  # the executor itself is broken, and the first error stands
        return False
    return True


@contextmanager
def _executor(given: Any) -> Iterator[Any]:
    if given is None:
        pool = ThreadPoolExecutor(available_cores(), "levelcross")
        try:
            yield pool
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    elif hasattr(given, "get_executor"):  # a Dask client, whose own futures are of another kind
        yield given.get_executor(pure=False)
    elif hasattr(given, "submit") and not isinstance(given, type):
        yield given
    else:
        raise ModelError(f"executor is {describe(given)}; give a concurrent.futures executor, a Dask Client or None")


@contextmanager
def _bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], object]]:
    """By default it shows only on a terminal, and only once the work has proved long."""
    if wanted is False or (wanted is None and not is_watched()):
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" models", leave=False, delay=0 if wanted else QUIET_SECONDS) as bar:
        yield bar.update
