"""The papers' comparisons and printed numbers: python -m tests.benchmarks.papers"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from fusiond.config.group import Group
from fusiond.engine.design import design
from fusiond.model.resolve import resolve
from sensors_sim import Simulation
from tests.benchmarks.markdown import print_table
from tests.benchmarks.peers import StoneSoup
from tests.cases import BAD_LINK, case
from tests.offline_oracle import offline_gain
from tests.runs import copies, run

SETTLING = 20  # ticks left out of every score


class Comparison(NamedTuple):
    """The mean squared errors of two estimators in each of several runs, which both saw alike."""

    first: np.ndarray
    second: np.ndarray

    @property
    def lead(self):
        """How far the first is ahead, in standard errors."""
        gap = self.second - self.first
        return float(gap.mean() / gap.std(ddof=1) * len(gap) ** 0.5)


def _scores(error):
    return np.nanmean((error[SETTLING:] ** 2).sum(axis=-1), axis=0)


def _against(true, believed, runs, ticks, *, first=None):
    groups = copies(true, runs)
    return Comparison(
        *(
            _scores(run(groups, ticks, believed=copies(each, runs)).error)
            for each in (first or true, believed)
        )
    )


def fading(runs, ticks):
    return _against(case("fading"), case("fading", every_sensor={"fading": None}), runs, ticks)


def correlation(runs, ticks):
    white = case("ups")
    for sensor in white["sensors"].values():
        gain = sensor["multiplicative"]
        gain.update(correlation=0, variance=gain["variance"] / (1 - gain["correlation"] ** 2))
    return _against(case("ups"), white, runs, ticks)


def stamps(runs, ticks):
    return _against(case("delay"), case("delay"), runs, ticks, first=case("delay", estimator="kalman"))


def loss_indicator(runs, ticks):
    """The rival has the gain that is best for its own form."""
    groups = copies(case("delay"), runs)
    group = resolve(groups["run0"])
    sensor = group.sensors["a"]
    K = offline_gain(group, sensor.link.age, knows_loss=False).gain
    A, H = np.array(group.model.transition), sensor.fading.moments()[0] * np.array(sensor.observation)
    guesses, errors = np.zeros((len(sensor.link.age), runs, len(A))), []
    for step in Simulation(groups, ticks=ticks):
        errors.append(guesses[0] - [x for _, _, x in step.truth])
        z = np.zeros((runs, len(H)))
        for _, topic, payload in step.packets:
            z[int(topic.split("/")[1].removeprefix("run"))] = payload["y"]
        innovation = z - np.tensordot(sensor.link.age, guesses, 1) @ H.T
        guesses = np.array([guesses[0] @ A.T + innovation @ K.T, *guesses[:-1]])
    return Comparison(_scores(run(groups, ticks).error), _scores(np.array(errors)))


def intersection(runs, ticks):
    """Covariance intersection has the weights that make its own bound smallest."""
    runs = max(6, runs // 10)  # Stone Soup is slow
    groups = copies(case("rover", every_sensor={"link": None}), runs)
    group = groups["run0"]
    information = np.linalg.inv(list(design(group).covariance["local"].values()))

    def bound(logs):
        return np.trace(np.linalg.inv(np.tensordot(scipy.special.softmax(logs), information, 1)))

    weights = scipy.special.softmax(scipy.optimize.minimize(bound, np.zeros(len(information))).x)
    peers, errors = [StoneSoup(group, weights) for _ in groups], []
    for step in Simulation(groups, ticks=ticks):
        y = np.reshape([payload["y"] for _, _, payload in step.packets], (runs, len(group.sensors), -1))
        fused = [
            peer.step([(sensor, None, values) for sensor, values in enumerate(own)])[0]
            for peer, own in zip(peers, y, strict=True)
        ]
        errors.append(np.array(fused) - [x for _, _, x in step.truth])
    return Comparison(_scores(run(groups, ticks).error), _scores(np.array(errors)))


COMPARISONS = {
    ("fading", "Fading modelled", "fading ignored"): fading,
    ("delay", "Offline gain", "its variant without γ"): loss_indicator,
    ("ups", "Correlation of r modelled", "r taken as white"): correlation,
    ("delay", "`kalman`, which reads the stamps", "`offline_gain`"): stamps,
    ("rover", "Exact matrix weights", "Stone Soup's covariance intersection"): intersection,
}


def _comparisons():
    for (example, first, second), compare in COMPARISONS.items():
        result = compare(100, 1000)
        yield f"`{example}`", first, result.first.mean(), second, result.second.mean(), round(result.lead)


def _trace(plain):
    return design(Group.model_validate(plain)).trace


def _printed():
    trace = _trace(case("descriptor"))
    for sensor, printed in zip("abc", ("1.56305", "5.84240", "5.50793"), strict=True):
        yield f"C, sensor {sensor}", printed, f"{trace['local'][sensor]:.5f}"
    yield "C, three-layer fusion", "1.24423", f"{trace['diagonal']:.5f}"
    for g, mu, printed in (
        (0.1, [0.6, 0.8], "0.0708"),
        (0.3, [0.6, 0.8], "0.0768"),
        (0.5, [0.6, 0.8], "0.0886"),
        (0.1, [0.3, 0.5], "0.0939"),
        (0.1, [0.1, 0.3], "0.1341"),
    ):
        plain = case("delay", every_sensor={"fading": {"uniform": mu}})
        plain["model"]["perturbation"]["uniform"] = [-g, g]
        yield f"D, g within ±{g}, μ in {mu}", printed, f"{_trace(plain)['local']['a']:.5f}"


def _offline_covariance():
    for key, chances in (
        ("age", [0.4, 0.3]),
        ("delay", [0.4, 0.3]),
        ("delay", [0.4, 0.15, 0.1, 0.05]),
        ("delay", [0.1, 0.3, 0.3, 0.3]),
    ):
        plain = case("delay", max_delay=len(chances) - 1, every_sensor={"link": {key: chances}})
        result = run(copies(plain, 200), 1000).since(SETTLING)
        ratios = _scores(result.error) / result.published
        error = ratios.std(ddof=1) / len(ratios) ** 0.5
        yield (
            f"`{key}: {chances}`",
            result.published,
            result.mse,
            f"{result.mse / result.published:.3f} ± {error:.3f}",
        )


def _honesty():
    for label, plain, runs, ticks in (
        (
            "`fading`, 30% loss, up to 3 ticks of delay",
            case("fading", every_sensor={"link": BAD_LINK}),
            1,
            20_000,
        ),
        ("`tracking`, matrix weights", case("tracking", fusion="matrix"), 1, 100_000),
        ("`radar`, matrix weights", case("radar"), 1000, 200),
    ):
        yield label, f"{runs:,} × {ticks:,}", f"{run(copies(plain, runs), ticks).nees:.3f}"


def main():
    header = ["example", "estimator", "error", "rival", "its error", "lead in standard errors"]
    print_table("Mean squared error on the same logs", header, _comparisons())
    print_table("Trace of the steady-state covariance", ["paper and case", "printed", "computed"], _printed())
    header = ["link", "published trace", "mean squared error", "ratio"]
    print_table("`offline_gain` over 200 runs of 1,000 ticks", header, _offline_covariance())
    print_table("Honesty", ["case", "runs × ticks", "normalised squared error"], _honesty())


if __name__ == "__main__":
    main()
