"""Run many fits through joblib, on the workers that `joblib.parallel_config` names."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from balancing.arrays import Array
from balancing.errors import collected
from balancing.solving import dumps, loads

Item = TypeVar("Item")
Result = TypeVar("Result")
BATCHES_PER_WORKER = 8


def run_all(function: Callable[[Item], Result], items: Sequence[Item], title: str) -> list[tuple[Result, list[str]]]:
    """Each item's result and BalanceWarnings, in order. The workers and their number do not change them.

    The function holds the data. It is pickled once into an array, which joblib maps into memory for
    local workers and scatters once to a Dask cluster.
    """
    from joblib import Parallel, delayed, effective_n_jobs
    from threadpoolctl import threadpool_limits
    from tqdm.auto import tqdm

    workers, results = effective_n_jobs(None), list[tuple[Result, list[str]]]()
    # One BLAS thread a fit: more would compete with the other workers, and change the round-off.
    with tqdm(total=len(items), desc=title, leave=False, disable=not _is_watched()) as bar, threadpool_limits(1):
        if workers == 1:
            for item in items:
                results.append(_run(function, item))
                bar.update()
            return results
        payload = np.frombuffer(dumps(function), dtype=np.uint8)
        size = -(-len(items) // (BATCHES_PER_WORKER * workers))
        batches = (delayed(_run_batch)(payload, items[start : start + size]) for start in range(0, len(items), size))
        for batch in Parallel(batch_size=1, return_as="generator")(batches):
            results += batch
            bar.update(len(batch))
    return results


def _run_batch(payload: Array, items: Sequence[Any]) -> list[tuple[Any, list[str]]]:
    from threadpoolctl import threadpool_limits

    function = loads(payload.tobytes())
    with threadpool_limits(1):
        return [_run(function, item) for item in items]


def _run(function: Callable[[Item], Result], item: Item) -> tuple[Result, list[str]]:
    with collected() as messages:
        return function(item), messages


def _is_watched() -> bool:
    """Whether this is a terminal or a notebook, and not a log file."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
