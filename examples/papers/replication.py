"""Run a paper's tables, keep each draw so that a run can be resumed, and set the results beside the paper's.

A cell is a dict of a design's settings. A simulation is a function of a seed and those settings. It returns, for each
method, a dict of numbers: its `error` gives the bias and the RMSE, and the others are averaged. A method named
"X, something" is set beside the paper's X.
"""

import argparse
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from montecarlo import quiet, table
from tqdm import tqdm

import balancing as bl

HERE = Path(__file__).parent
LEVEL = 2  # standard errors of the difference, within which we are level with the paper
VERDICTS = ("ahead", "level", "behind")
STATISTICS = ["statistic", "ours", "mc_error", "draws", "failed"]


@dataclass(frozen=True)
class Job:
    simulation: object
    cell: dict
    draws: int


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="two draws of a few small cells, to see that it runs")
    options.add_argument("--draws", type=int, help="at most so many draws of each cell")
    options.add_argument("--restart", action="store_true", help="discard the draws of earlier runs")
    options.add_argument("--output", type=Path, help="a folder for all files, in place of the project's")
    options.add_argument("--workers", type=int, default=-1)
    return options


def fit(data, method, covariates=None, estimand="ATT", outcome="y", treatment="treat"):
    """A method's Fit, or None if it has no weights."""
    covariates, learned = covariates or data.attrs["covariates"], outcome if method.needs_outcome else None
    try:
        return bl.balance(data, treatment, covariates, method, estimand=estimand, outcome=learned)
    except (bl.InfeasibleError, bl.SolveError):
        return None


def errors(fitted, truth, se="none", estimator=None, **options):
    """The error of the method's own estimate, and with a standard error whether its interval covers."""
    if fitted is None:
        return {"error": np.nan}
    estimator = estimator or ("augmented" if fitted.method.needs_outcome else "weighted")
    effect = fitted.effect("y", se=se, estimator=estimator, **options)
    covered = {} if se == "none" else {"covered": effect.ci[0] <= truth <= effect.ci[1]}
    return {"error": effect.estimate - truth, **covered}


class Unadjusted(bl.Method):
    def weigh(self, task):
        return {label: arm.base for label, arm in task.arms.items()}


def baselines(data, truth, estimand):
    """Those that the DCB and D2VD papers share."""
    ipw = fit(data, bl.IPW("cv"), estimand=estimand)
    return {
        "Unadjusted": errors(fit(data, Unadjusted(), estimand=estimand), truth),
        "IPW": errors(ipw, truth),
        "Doubly robust": errors(ipw, truth, estimator="augmented"),
    }


class Replication:
    """One script's run. Its files are `name.csv`, `published/name.csv` and `draws/name.jsonl`."""

    def __init__(self, name, arguments):
        self.name, self.arguments = name, arguments
        self._scratch = tempfile.TemporaryDirectory() if arguments.quick and not arguments.output else None
        given = arguments.output or (self._scratch and Path(self._scratch.name))
        self.folder, self.figures = given or HERE, given or HERE.parents[1] / "docs" / "replication"
        self.log = self.folder / "draws" / f"{name}{'-quick' * arguments.quick}.jsonl"
        self.log.parent.mkdir(parents=True, exist_ok=True)
        if arguments.restart:
            self.log.unlink(missing_ok=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._scratch:
            self._scratch.cleanup()

    def run(self, jobs, paper_draws):
        """A row for each cell, method and statistic. `paper_draws` is a number, or a function of the table."""
        draws, keys = self._draws(jobs), [*jobs[0].cell, "method"]
        rows = [
            (*labels, *row)
            for labels, group in draws.groupby(keys, sort=False)
            for row in _statistics(group.drop(columns=keys))
        ]
        results = pd.DataFrame(rows, columns=keys + STATISTICS)
        published = self.published(self.name).melt(keys, var_name="statistic", value_name="paper")
        counterparts = results.assign(method=results["method"].str.split(",").str[0])
        results["paper"] = counterparts.merge(published, "left", [*keys, "statistic"])["paper"]
        results["verdict"] = verdicts(results, paper_draws(results) if callable(paper_draws) else paper_draws)
        self.save(results, self.name)
        return results

    def published(self, name):
        return pd.read_csv(HERE / "published" / f"{name}.csv")

    def save(self, frame, name):
        frame.to_csv(self.folder / f"{name}.csv", index=False, float_format="%.5g")

    def _draws(self, jobs):
        most = 2 if self.arguments.quick else self.arguments.draws or max(job.draws for job in jobs)
        # Seed by seed, so that a run that is stopped has some draws of every cell.
        wanted = [(job, seed) for seed in range(most) for job in jobs if seed < job.draws]
        done = self._earlier()
        missing = [each for each in wanted if _key(*each) not in done]
        if kept := len(wanted) - len(missing):
            print(f"Resuming with {kept:,} of {len(wanted):,} draws. After a change to the code, use --restart.")
        workers = Parallel(1 if self.arguments.quick else self.arguments.workers, return_as="generator_unordered")
        finished = workers(delayed(_simulate)(*each) for each in missing)
        with self.log.open("a", encoding="utf-8") as log:
            for key, found in tqdm(finished, self.name, len(wanted), initial=kept, mininterval=2, smoothing=0):
                done[key] = found
                print("\n" + json.dumps([key, found]), end="", file=log, flush=True)
        return pd.DataFrame(
            {**job.cell, "method": method, **numbers}
            for job, seed in wanted
            for method, numbers in done[_key(job, seed)].items()
        )

    def _earlier(self):
        lines = self.log.read_text(encoding="utf-8").splitlines() if self.log.exists() else []
        return dict(json.loads(line) for line in lines if line.endswith("}}]"))  # a stop may have cut one short

    def report(self, results, title, methods, name=None):
        """Print how the RMSE of some methods compares, and draw it. The first is our default."""
        cells = results[results["method"].isin(methods) & results["verdict"].notna()].replace("no weights", "behind")
        counts = [
            [method, *(((cells["method"] == method) & (cells["verdict"] == each)).sum() for each in VERDICTS)]
            for method in methods
        ]
        table(title, ["Method", "Ahead", "Level", "Behind"], counts)
        behind = cells[cells["verdict"] == "behind"].drop(columns=["statistic", "verdict"]).round(3)
        if len(behind):
            table("Behind", behind.columns, behind.itertuples(index=False))
        self.figures.mkdir(exist_ok=True)
        _draw(cells, title, methods).savefig(self.figures / f"{name or self.name}.png", dpi=110)


def verdicts(results, paper_draws):
    """For each RMSE. The papers give no Monte Carlo errors, so theirs is taken from our draws' relative spread."""
    theirs = results["paper"] * results["mc_error"] / results["ours"] * np.sqrt(results["draws"] / paper_draws)
    z = (results["ours"] - results["paper"]) / np.hypot(results["mc_error"], theirs)
    found = pd.Series(np.select([z < -LEVEL, z <= LEVEL, z > LEVEL], VERDICTS, "no weights"), results.index)
    return found.where((results["statistic"] == "rmse") & results["paper"].notna())


def _key(job, seed):
    return " ".join(map(str, [job.simulation.__name__, *job.cell.values(), seed]))


def _simulate(job, seed):
    with quiet():
        found = job.simulation(seed, **job.cell)
    return _key(job, seed), {method: {k: float(v) for k, v in each.items()} for method, each in found.items()}


def _statistics(draws):
    """The rows of STATISTICS for one method in one cell."""
    failed = int(draws.isna().all(axis=1).sum())
    if len(draws) - failed < 2:
        yield "rmse", np.nan, np.nan, len(draws) - failed, failed
        return
    for name, column in draws.dropna(axis=1, how="all").items():
        values = column.dropna()
        count = len(values)
        yield "bias" if name == "error" else name, values.mean(), values.sem(), count, failed
        if name == "error":
            rmse = np.sqrt(np.square(values).mean())
            yield "rmse", rmse, np.square(values).sem() / (2 * rmse), count, failed
        if name == "estimate":
            yield "sd", values.std(), values.std() / np.sqrt(2 * count - 2), count, failed


def _draw(cells, title, methods):
    from matplotlib import ticker
    from matplotlib.figure import Figure

    figure = Figure((5, 4.4), layout="constrained")
    ax = figure.subplots()
    for method, colour, marker in zip(methods, ["#0072B2", "#D55E00", "#009E73", "#CC79A7"], "os^D", strict=False):
        own, is_default = cells[cells["method"] == method], method == methods[0]
        style = {"color": colour, "markerfacecolor": colour if is_default else "none", "zorder": 2 + is_default}
        bars = LEVEL * own["mc_error"] if is_default else None
        ax.errorbar(own["paper"], own["ours"], bars, fmt=marker, markersize=4, linewidth=0.6, label=method, **style)
    values = np.append(cells[["ours", "paper"]].stack().dropna(), [1.0] * cells.empty)
    ends = values.min() / 1.3, values.max() * 1.3
    ax.plot(ends, ends, color="#666666", linewidth=0.8)
    ax.set(xscale="log", yscale="log", xlim=ends, ylim=ends, xlabel="The paper's RMSE", ylabel="Our RMSE", title=title)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if ends[1] > 8 * ends[0] else (1, 1.5, 2, 3, 5, 7)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    ax.legend(loc="upper left", fontsize=8)
    return figure
