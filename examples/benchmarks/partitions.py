"""One fit on a Dask cluster: its memory, its speed beside one worker and beside memory, and what a step sends.

Run it as `python examples/benchmarks/partitions.py [memory] [speed] [bytes]`. It needs the `dask` extra, 8 GB of
disk, and about 12 GB of memory.
"""

import logging
import pickle
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster, wait
from timing import header, race, row, synthetic

import balancing as bl
from balancing.partitions import cluster

COLUMNS = 20
NAMES = [f"x{place}" for place in range(COLUMNS)]


def partition(seed, rows):
    frame, _ = synthetic(rows, COLUMNS, seed)
    return frame.assign(y=frame.x0 + 2 * frame.treat + np.random.default_rng(1000 + seed).normal(size=rows))


def spread(rows, parts):
    return dd.from_map(partition, range(parts), args=[rows // parts], meta=partition(0, 0))


@contextmanager
def workers(count, **options):
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
        "silence_logs": logging.ERROR,
    }
    with LocalCluster(n_workers=count, **settings, **options) as local, Client(local) as client:
        yield client


@contextmanager
def peaks(processes):
    """Each process's largest resident memory, read every 20 ms."""
    found, is_done = [0] * len(processes), threading.Event()

    def watch():
        while not is_done.wait(0.02):
            found[:] = map(max, found, (each.memory_info().rss for each in processes))

    (thread := threading.Thread(target=watch)).start()
    try:
        yield found
    finally:
        is_done.set()
        thread.join()


def timed(name, run):
    began, result = time.perf_counter(), run()
    print(f"{name}: {time.perf_counter() - began:.1f} s", flush=True)
    return result


def memory(rows=20_000_000, limit=1.2e9):
    with tempfile.TemporaryDirectory() as folder:
        with workers(2):
            spread(rows, 80).to_parquet(folder, write_index=False)
        with workers(2, memory_limit=limit) as client:
            data, ids = dd.read_parquet(folder), client.run(lambda: psutil.Process().pid).values()
            with peaks([psutil.Process(), *map(psutil.Process, ids)]) as found:
                fit = timed("fit", lambda: bl.balance(data, "treat", NAMES))
                effect = timed("effect", lambda: fit.effect("y"))
                table = timed("balance table", fit.balance_table)
                total = timed("weights", fit.weights.sum().compute)
    print(f"The effect of 2 is put at {effect.estimate:.4f}, with a standard error of {effect.se:.4f}.")
    print(f"The worst difference is {table.smd_after.abs().max():.1g}, and the mean weight {total / rows:.6f}.")
    print(f"The covariates take {8 * rows * COLUMNS / 1e9:.1f} GB, and each worker may hold {limit / 1e9:.1f} GB.")
    print(
        "Peaks in MB: the client and its scheduler {:.0f}, the workers {:.0f} and {:.0f}.".format(
            *np.divide(found, 1e6)
        )
    )


def speed(rows=10_000_000, parts=10):
    frame = pd.concat([partition(seed, rows // parts) for seed in range(parts)], ignore_index=True)
    header()
    with workers(1, memory_limit=0) as one, workers(2, memory_limit=0) as two:
        held = {client: client.persist(spread(rows, parts)) for client in (one, two)}
        for client, data in held.items():
            with client.as_current():
                wait(data)

        def on(client, method):
            with client.as_current():
                return bl.balance(held[client], "treat", NAMES, method).ess

        for method in (bl.Entropy(), bl.IPW()):
            runs = [lambda client=client, method=method: on(client, method) for client in held]
            runs.append(lambda method=method: bl.balance(frame, "treat", NAMES, method).ess)
            # Memory that was just freed is quicker to take again, which would favour whichever run comes next.
            (first, second, plain), sizes = race(runs, pause=4)
            np.testing.assert_allclose(sizes[:2], [sizes[2]] * 2, rtol=1e-6)
            row(f"{method.name}, {rows:,} × {COLUMNS}, two workers", second, "one worker", first)
            row(f"{method.name}, {rows:,} × {COLUMNS}, one worker", first, "in memory", plain)


def sent(rows=4_000_000, parts=20):
    """By pass and partition: the function that it gets, the sums that it gives, and all that crosses the sockets."""
    total, passes = cluster.Parts.total, {}

    def counted(self, name, function, *others):
        before, began = psutil.net_io_counters().bytes_sent, time.perf_counter()
        found = total(self, name, function, *others)
        on_wire, seconds = (psutil.net_io_counters().bytes_sent - before) / parts, time.perf_counter() - began
        passes.setdefault(name, []).append((len(cluster.pickled(function)), len(pickle.dumps(found)), on_wire, seconds))
        return found

    with workers(2), mock.patch.object(cluster.Parts, "total", counted):
        wait(data := spread(rows, parts).persist())
        bl.balance(data, "treat", NAMES)
    print("| Pass | Times | Bytes out | Bytes back | With Dask's own messages | Seconds |\n|---|---|---|---|---|---|")
    for name, sizes in passes.items():
        print("| {} | {} | {:,.0f} | {:,.0f} | {:,.0f} | {:.2f} |".format(name, len(sizes), *np.median(sizes, axis=0)))


if __name__ == "__main__":
    for name, run in {"memory": memory, "speed": speed, "bytes": sent}.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            run()
