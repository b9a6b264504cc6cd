"""Run many fits through joblib, on the workers that `joblib.parallel_config` names."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from balancing.errors import collected, silenced
from balancing.support.arrays import Array
from balancing.support.internals import dumps, loads

Item = TypeVar("Item")
Result = TypeVar("Result")
BATCHES_PER_WORKER = 8


class _ProcessSettings:
    """The warning filters and BLAS's thread count, which all threads share.

    Threads that each save and restore such a setting, as scikit-learn's do with the filters, restore one
    another's changes. So each setting is saved and restored once, however many of our threads overlap.
    """

    def __init__(self) -> None:
        self.lock, self.holders, self.filters = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Limit BLAS to one thread. More would compete with the other workers, and change the round-off."""
        from threadpoolctl import ThreadpoolController

        pools = ThreadpoolController()
        with ExitStack() as undo:
            with self.lock:
                if not self.holders:
                    self.filters.enter_context(warnings.catch_warnings())
                self.holders += 1
                undo.callback(self._release)
                # A pool that another thread has limited is that thread's to restore.
                wide = [pool["filepath"] for pool in pools.info() if pool["num_threads"] != 1]
                undo.enter_context(pools.select(filepath=wide).limit(limits=1))
            yield

    def _release(self) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self.filters.close()


_settings = _ProcessSettings()
_is_inner = ContextVar("is_inner", default=False)  # only the outermost run shows its progress


def run_all(function: Callable[[Item], Result], items: Sequence[Item], title: str) -> list[tuple[Result, list[str]]]:
    """Each item's result and BalanceWarnings, in order. They are the same for any kind and number of workers.

    The function holds the data. It is pickled once with the items into an array, which joblib maps into memory for
    local workers and scatters once to a Dask cluster.
    """
    with _settings.held():
        results = list[tuple[Result, list[str]]]()
        with progress_bar(total=len(items), desc=title) as bar:
            for batch in _batches(function, items):
                results += batch
                bar.update(len(batch))
        return results


def progress_bar(**options: Any) -> Any:
    """A tqdm bar, if someone is there to see it."""
    with silenced():  # in a notebook without ipywidgets it warns, and then draws the bar as text
        from tqdm.auto import tqdm

    return tqdm(leave=False, disable=_is_inner.get() or not _is_watched(), **options)


def _batches(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[list[tuple[Result, list[str]]]]:
    from joblib import effective_n_jobs

    if (workers := effective_n_jobs(None)) == 1:
        return ([_run(function, item)] for item in items)
    from sklearn.utils.parallel import Parallel, delayed  # joblib's, but the workers get scikit-learn's settings

    payload = np.frombuffer(dumps((function, items)), dtype=np.uint8)
    size = -(-len(items) // (BATCHES_PER_WORKER * workers))
    try:
        parallel = Parallel(batch_size=1, return_as="generator")
    except ValueError:  # some backends, such as "multiprocessing", hand over all their results at the end
        parallel = Parallel(batch_size=1)
    return iter(parallel(delayed(_run_batch)(payload, slice(at, at + size)) for at in range(0, len(items), size)))


def _run_batch(payload: Array, part: slice) -> list[tuple[Any, list[str]]]:
    with _settings.held():
        function, items = loads(payload.tobytes())
        return [_run(function, item) for item in items[part]]


def _run(function: Callable[[Item], Result], item: Item) -> tuple[Result, list[str]]:
    token = _is_inner.set(True)
    try:
        with collected() as messages:
            return function(item), messages
    finally:
        _is_inner.reset(token)


def _is_watched() -> bool:
    """Whether this is a terminal or a notebook, and not a log file."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
