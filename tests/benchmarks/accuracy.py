"""Accuracy on white noise, and under known faults: python -m tests.benchmarks.accuracy [DATA_FOLDER]

Every figure for fusiond comes from `fusiond replay TABLE`, with its defaults. DATA_FOLDER holds a folder
for each recording with a `data.csv` in it; docs/accuracy.md says where they come from.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel

from tests.benchmarks.markdown import print_table
from tests.runs import fusiond

METHODS = ["fusiond", "best sensor", "mean", "median", "smoothed mean", "hindsight Kalman"]
RECORDINGS = ["purpleair_failure", "telosb_indoor_temp"]
SMOOTHING = 0.3
TICKS = 3000
ONSET = 1200  # of a fault: before the half that is scored, after the learning


class LocalLevel(MLEModel):
    """A random walk seen by every column. The parameters are the logarithms of the variances."""

    def __init__(self, readings):
        super().__init__(readings, k_states=1, initialization="diffuse", filter_univariate=True)
        self["design"] = np.ones((self.k_endog, 1))
        self["transition"] = self["selection"] = np.ones((1, 1))

    @property
    def start_params(self):
        return np.full(self.k_endog + 1, np.log(1 / 3))

    def update(self, params, **options):
        variances = np.exp(super().update(params, **options))
        self["state_cov"], self["obs_cov"] = variances[:1, None], np.diag(variances[1:])


def hindsight(sensors):
    """A Kalman filter whose offsets and variances were fitted to the whole table, without the truth."""
    centred = sensors - sensors.sub(sensors.median(axis=1), axis=0).median()
    unit = float(centred.diff().std().median())
    model = LocalLevel(centred.to_numpy() / unit)
    with warnings.catch_warnings(action="ignore"):  # a variance that runs to its bound is an answer too
        fit = model.fit(
            disp=False, maxiter=200, bounds=[(-15, 10)] * len(model.start_params), cov_type="none"
        )
    return pd.Series(unit * fit.filtered_state[0], sensors.index)


def replay(path, columns):
    with tempfile.TemporaryDirectory() as folder:
        fusiond("replay", path, "--columns", ",".join(columns), "-o", Path(folder, "out.csv"))
        return pd.read_csv(Path(folder, "out.csv"))


def contest(path, sensors):
    """Each method's estimates beside the sensors' own readings, and fusiond's whole output."""
    output, mean = replay(path, sensors.columns), sensors.mean(axis=1)
    methods = {
        "fusiond": output["value"],
        "mean": mean.ffill(),
        "median": sensors.median(axis=1).ffill(),
        "smoothed mean": mean.ewm(alpha=SMOOTHING, adjust=False, ignore_na=True).mean(),
        "hindsight Kalman": hindsight(sensors),
    }
    return pd.concat([pd.DataFrame(methods), sensors.ffill()], axis=1), output


def ranked(scores):
    """In the order of METHODS. The best sensor is chosen with hindsight, by the same score."""
    best = scores.drop(METHODS, errors="ignore").min()
    return np.array([scores.get(method, best) for method in METHODS])


def rms(errors):
    return (errors**2).mean() ** 0.5


def _healthy(deviations, offsets=0):
    return lambda level, random: (
        level[:, None] + offsets + deviations * random.normal(size=(TICKS, len(deviations)))
    )


def _broken(fault):
    def readings(level, random):
        y = _healthy(np.ones(3))(level, random)
        y[ONSET:, 0] = fault(y[ONSET:, 0], random)
        return y

    return readings


def _gaps(level, random):
    y = _healthy(np.array([1, 2, 3]))(level, random)
    return np.where(random.random(y.shape) < 0.3, np.nan, y)


def _comings_and_goings(level, random):
    y = _healthy(np.linspace(1, 4, 12), np.linspace(-2, 2, 12)[random.permutation(12)])(level, random)
    for column in y.T:
        leaves = random.integers(TICKS)
        column[(np.arange(TICKS) - leaves) % TICKS < TICKS // 3] = np.nan
    return y


def _coloured(level, random):
    slow = pd.DataFrame(random.normal(size=(TICKS, 3))).ewm(alpha=0.05, adjust=False).mean().to_numpy()
    return _healthy(np.array([0.7, 0.7, 0.7]))(level, random) + 4.5 * slow


# Each has its readings, and whether offsets leave the level known only up to a constant.
SCENARIOS = {
    "Three equal sensors": (_healthy(np.ones(3)), False),
    "Noise 1 : 3 : 10, offsets*": (_healthy(np.array([1, 3, 10]), np.array([0, 5, -8])), True),
    "Two sensors, noise 1 : 3": (_healthy(np.array([1, 3])), False),
    "Noise 1 : 2 : 3, 30% missing": (_gaps, False),
    "Twelve that come and go, offsets*": (_comings_and_goings, True),
    "Half of the noise is slow": (_coloured, False),
    "One of three sticks": (_broken(lambda y, _: y[0]), False),
    "One drifts by 0.02 a tick": (_broken(lambda y, _: y + 0.02 * np.arange(len(y))), False),
    "One jumps by 15": (_broken(lambda y, _: y + 15), False),
    "One spikes by 50 in a tenth": (_broken(lambda y, random: y + 50 * (random.random(len(y)) < 0.1)), False),
    "One grows ten times noisier": (_broken(lambda y, random: y + random.normal(0, 99**0.5, len(y))), False),
}


def simulations(seeds):
    for label, (make, centre) in SCENARIOS.items():
        squares, inside = [], []
        for seed in range(seeds):
            random = np.random.default_rng(seed)
            level = 0.3 * random.normal(size=TICKS).cumsum()
            sensors = pd.DataFrame(make(level, random)).add_prefix("s")
            with tempfile.TemporaryDirectory() as folder:
                sensors.to_csv(Path(folder, "in.csv"), index_label="time")
                estimates, output = contest(Path(folder, "in.csv"), sensors)
            errors = estimates.sub(level, axis=0)[TICKS // 2 :]
            errors -= errors.mean() * centre
            squares.append(ranked(rms(errors)) ** 2)
            inside.append((errors["fusiond"].abs() <= 1.96 * output["std"][TICKS // 2 :]).mean())
        yield label, *(f"{score:.3f}" for score in np.mean(squares, axis=0) ** 0.5), f"{np.mean(inside):.1%}"


def _recording(folder, name):
    path = folder / name / "data.csv"
    table = pd.read_csv(path)
    return table, contest(path, table.drop(columns=["time", "reference"], errors="ignore"))[0]


def recordings(folder):
    def row(label, scores):
        return label, *(f"{score:,.0f}" if score >= 100 else f"{score:.3f}" for score in ranked(scores))

    table, estimates = _recording(folder, "purpleair_failure")
    yield row(
        "`purpleair_failure`, highest value while A is above 1,000",
        estimates[table["channel_a"] > 1000].max(),
    )
    table, estimates = _recording(folder, "telosb_indoor_temp")
    distance = estimates.sub(table["mote2"], axis=0)[table["time"].between(2344, 2460)].abs()
    yield row("`telosb_indoor_temp`, furthest from mote 2 in the event", distance.max())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="the recordings; without it, simulations only")
    parser.add_argument("--seeds", type=int, default=10, help="of each simulation; 0 skips them")
    arguments = parser.parse_args()
    if arguments.folder is not None:
        for name in RECORDINGS:
            if not (path := arguments.folder / name / "data.csv").is_file():
                parser.error(f"{path} is missing")
        print_table("Recorded faults", ["", *METHODS], recordings(arguments.folder))
    if arguments.seeds:
        title = f"Simulations: RMSE over the second half of {TICKS:,} ticks, {arguments.seeds} seeds"
        print_table(title, ["", *METHODS, "inside ±1.96 `std`"], simulations(arguments.seeds))


if __name__ == "__main__":
    main()
