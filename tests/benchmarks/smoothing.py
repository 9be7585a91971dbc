"""The smoothed error beside the filtered one, on real recordings.

    python -m tests.benchmarks.smoothing DATA_FOLDER

DATA_FOLDER holds a folder for each recording, with a `data.csv` that has a column `reference`. Each is
replayed with that column hidden, and with it shown for the first quarter. The rest is scored, at the
reference's own pace.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from fusiond import fuse

ROWS = 6000


def scores(frame, shown):
    """The RMSE and the share that the interval holds, filtered and smoothed."""
    truth, quarter = frame.reference, len(frame) // 4
    given = (
        frame.assign(reference=truth.where(frame.index < quarter))
        if shown
        else frame.drop(columns="reference")
    )
    keys = {"columns": list(given)[1:], "reference": "reference" if shown else None}
    # A reference that repeats its value is a mean over those rows.
    stretch = (truth != truth.shift()).cumsum() if (truth == truth.shift()).mean() > 0.9 else frame.index
    for smooth in (False, True):
        fused = fuse(given, smooth=smooth, **keys)[["value", "uncertainty"]].assign(
            truth=truth, stretch=stretch
        )
        means = fused[quarter * shown :].dropna().groupby("stretch").mean()
        errors = (means.value - means.truth).abs()
        yield np.sqrt((errors**2).mean()), (errors <= means.uncertainty).mean()


def main(folder):
    warnings.simplefilter("ignore", UserWarning)
    print(
        "| recording | reference | RMSE, filtered | smoothed | ratio | held, filtered | smoothed |\n"
        + "|---" * 7
        + "|"
    )
    for path in sorted(Path(folder).glob("*/data.csv")):
        frame = pd.read_csv(path, nrows=ROWS)
        if frame.time.dtype.kind not in "if":
            frame["time"] = pd.to_datetime(frame.time)
        for shown in (False, True) if "reference" in frame else ():
            (filtered, held), (smoothed, still) = scores(frame, shown)
            figures = (
                f"{filtered:.4g} | {smoothed:.4g} | {smoothed / filtered:.3f} | {held:.0%} | {still:.0%}"
            )
            print(f"| {path.parent.name} | {'a quarter' if shown else 'hidden'} | {figures} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
