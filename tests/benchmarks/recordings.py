"""Real recordings beside a reference: python -m tests.benchmarks.recordings DATA_FOLDER

DATA_FOLDER holds a folder for each recording, with a `data.csv` whose last column is `reference`.
docs/accuracy.md says where they come from, and what the figures mean.
"""

import argparse
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from tests.benchmarks.markdown import print_table
from tests.scenes.score import held, replay, rms

FIGURES = ["blind", "interval", "blamed", "calibrated", "covered", "scaled"]


class Recording:
    def __init__(self, path):
        table = pd.read_csv(path)
        times = table.pop("time")
        if not pd.api.types.is_numeric_dtype(times):
            times = (pd.to_datetime(times) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        times, hourly = times.to_numpy(float), path.parent.name.startswith("epa_")
        self.period = float(np.median(np.diff(times)))
        self.ticks = np.round(times / self.period).astype(int)
        self.bins = np.unique(times // 3600, return_inverse=True)[1] if hourly else np.arange(len(times))
        reference, early = table.pop("reference").to_numpy(float), np.arange(len(times)) < len(times) // 4
        self.sensors = {name: column.to_numpy(float) for name, column in table.items()}
        self.truth, self.known = self.binned(reference), self.binned(early * 1.0) == 1
        self.lesson = np.where(early & (times % 3600 == 1800 if hourly else True), reference, np.nan)
        self.table = np.array([self.binned(values) for values in self.sensors.values()]).T

    def binned(self, values):
        return np.bincount(self.bins, np.nan_to_num(values)) / np.bincount(self.bins, np.isfinite(values))

    def fuse(self, taught=False, **keys):
        """The errors and half-widths by bin, and the mean share of ticks in which a sensor is accused."""
        columns = self.sensors | ({"reference": self.lesson} if taught else {})
        sensors = {
            name: {"topic": name, **(keys if name in self.sensors else {"reference": True})}
            for name in columns
        }
        messages = [
            (tick * self.period, name, y)
            for name, values in columns.items()
            for tick, y in zip(self.ticks.tolist(), values.tolist(), strict=True)
            if y == y
        ]
        value, width, accused = replay({"period": self.period, "sensors": sensors}, messages, self.ticks)
        return self.binned(value) - self.truth, self.binned(held(width)), np.mean(list(accused.values()))

    def least_squares(self, degree):
        """The reference regressed on each sensor where it is known, and weighted by inverse variance."""
        total = weights = 0
        for y in self.table.T:
            both = self.known & np.isfinite(y + self.truth)
            if both.sum() >= 10 and y[both].std():
                fit = y + np.polyval(np.polyfit(y[both], (self.truth - y)[both], degree), y)
                weight = np.isfinite(y) / np.var((fit - self.truth)[both])
                total, weights = total + weight * np.nan_to_num(fit), weights + weight
        return total / weights - self.truth


def interval_score(errors, widths):
    return np.mean(2 * widths + 40 * np.maximum(np.abs(errors) - widths, 0))


def figures(path):
    r = Recording(path)
    counts = np.isfinite(r.table).sum(axis=1) * np.isfinite(r.truth)
    valid, several = counts > 0, counts > 1
    mean, median = (f(r.table, axis=1) - r.truth for f in (np.nanmean, np.nanmedian))
    errors, widths, blamed = r.fuse()
    blind = rms(errors[valid]) / min(rms(mean[valid]), rms(median[valid]))
    plain = interval_score(mean[several], 2 * np.std(np.ma.masked_invalid(r.table[several]), axis=1, ddof=1))
    interval = interval_score(errors[several], widths[several]) / plain
    later = valid & ~r.known
    best = min(rms(r.least_squares(degree)[later]) for degree in (0, 1))
    errors, widths, _ = r.fuse(taught=True)
    scaled = rms(r.fuse(taught=True, scale="learn")[0][later]) / best
    return [
        blind,
        interval,
        blamed,
        rms(errors[later]) / best,
        np.mean((np.abs(errors) <= widths)[later]),
        scaled,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    found = sorted(parser.parse_args().folder.glob("*/data.csv"))
    paths = [path for path in found if path.read_text().partition("\n")[0].endswith(",reference")]
    if not paths:
        parser.error("no recording with a reference is there")
    warnings.simplefilter("ignore", RuntimeWarning)  # a bin with no reading
    with ThreadPoolExecutor(2) as pool:
        results = np.array(list(pool.map(figures, paths)))
    together = np.exp(np.log(results).mean(axis=0))
    together[[2, 4]] = results[:, 2].mean(), np.median(results[:, 4])
    names = [*(f"`{path.parent.name}`" for path in paths), "together"]
    rows = [
        [name, *(f"{value:.3f}" for value in row)]
        for name, row in zip(names, [*results, together], strict=True)
    ]
    print_table("Recordings", ["", *FIGURES], rows)


if __name__ == "__main__":
    main()
