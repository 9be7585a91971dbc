"""The papers' learners beside fusiond's, on the same data: python -m tests.benchmarks.convergence [PLOT]"""

import sys
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fusiond.engine.centre import Centre
from sensors_sim import Simulation
from tests.benchmarks.learners import DengHao, DuanSun
from tests.benchmarks.markdown import print_table
from tests.cases import case
from tests.runs import copies, drive

RUNS, LOSSES = 30, (0.0, 0.2)
TICKS = (200, 400, 600, 1000, 2000, 4000, 6000, 10_000)
SENSORS = "abc"


class Plant(NamedTuple):
    """x⁺ = F x + w and y = H x + v, with any fading folded into H and R."""

    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray

    def gain(self):
        P = scipy.linalg.solve_discrete_are(self.F.T, self.H.T, self.Q, self.R)
        return P @ self.H.T @ np.linalg.inv(self.H @ P @ self.H.T + self.R)

    def error(self, belief, K):
        """The steady mean squared error on this plant of x̂ = F̂ x̂ + K (y − Ĥ F̂ x̂), on a full stream."""
        unit = np.eye(len(self.F))
        A, drive = (unit - K @ belief.H) @ belief.F, unit - K @ self.H
        leak = drive @ self.F - A  # e⁺ = A e + leak x + drive w − K v
        plant = self.F if np.abs(leak).max() > 1e-9 else 0 * unit  # an unstable x is harmless without a leak
        joint, B = np.block([[plant, 0 * unit], [leak, A]]), np.vstack([unit, drive])
        if np.abs(np.linalg.eigvals(joint)).max() >= 1:
            return np.inf
        noise = B @ self.Q @ B.T + scipy.linalg.block_diag(0 * unit, K @ self.R @ K.T)
        return np.trace(scipy.linalg.solve_discrete_lyapunov(joint, noise)[len(unit) :, len(unit) :])


class Example:
    """`parameters` are the unknowns as one vector."""

    def __init__(self):
        model, sensors = (case(self.name)[key] for key in ("model", "sensors"))
        self.F, self.input = np.array(model["transition"], float), np.array(model["noise_input"], float)
        self.H = np.array([sensors[name]["observation"][0] for name in SENSORS], float)
        self.q, self.r = model["process_noise"], np.array([sensors[name]["noise"] for name in SENSORS])

    def excess(self, parameters, gain=None):
        """The share by which a filter with these parameters is worse than the one that knows them."""
        true = self.plant(self.truth)
        try:
            belief = self.plant(parameters)
            gain = belief.gain() if gain is None else gain
            return true.error(belief, gain) / true.error(true, true.gain()) - 1
        except (np.linalg.LinAlgError, ValueError):
            return np.inf


class Tracking(Example):
    name, paper, measure = "tracking", "Deng and Hao", "relative error of Q and R"
    truth = np.array([0.1, 0.04, 0.06, 0.08])
    scale = truth

    def belief(self):
        return case(self.name, model={"process_noise": "learn"}, every_sensor={"noise": "learn"})

    def plant(self, parameters):
        return Plant(self.F, parameters[0] * self.input @ self.input.T, self.H, np.diag(parameters[1:]))

    def learner(self, runs):
        return DengHao(runs, self.F, self.H)

    def theirs(self, learner):
        return np.column_stack([learner.process_noise, learner.noise]), learner.gain

    def ours(self, learned):
        return np.ravel(
            [learned["model", "process_noise"], *(learned["sensors", s, "noise"] for s in SENSORS)]
        )


class Fading(Example):
    name, paper, measure = "fading", "Duan and Sun", "error of a₁₁, a₁₂, α and σ²"
    truth = np.array([0.6, -0.2, 0.69, 0.64, 0.56, 0.1009, 0.0444, 0.0664])
    scale = 1.0

    def belief(self):
        transition = [["learn", "learn"], self.F[1].tolist()]
        return case(self.name, model={"transition": transition}, every_sensor={"fading": "learn"})

    def plant(self, parameters):
        row, mean, variance = np.split(parameters, [2, 5])
        F, Q = np.array([row, self.F[1]]), self.q * self.input @ self.input.T
        power = np.diag(self.H @ scipy.linalg.solve_discrete_lyapunov(F, Q) @ self.H.T)
        return Plant(F, Q, mean[:, None] * self.H, np.diag(self.r + variance * power))

    def learner(self, runs):
        return DuanSun(runs, self.F[1], self.q * self.input @ self.input.T, self.H, self.r)

    def theirs(self, learner):
        return np.column_stack([learner.transition[:, 0], *learner.fading]), [None] * len(learner.transition)

    def ours(self, learned):
        moments = [learned["sensors", s, "fading"][key] for key in ("mean", "variance") for s in SENSORS]
        return np.array([*learned["model", "transition"][0], *moments])


def converge(example, loss, runs=RUNS, ticks=TICKS):
    """For the paper's learner and fusiond's, at each of `ticks`: the medians over the runs of the parameters'
    RMS error and of the filter's excess error. (learners, ticks, 2)"""
    groups = copies(case(example.name, every_sensor={"link": {"delay": [1 - loss]}}), runs)
    centre, learner, results = Centre(copies(example.belief(), runs)), example.learner(runs), []

    def score(parameters, gains):
        errors = np.sqrt(np.mean(((np.array(parameters) - example.truth) / example.scale) ** 2, axis=1))
        return np.median(errors), np.median(list(map(example.excess, parameters, gains)))

    def packets():
        for tick, step in enumerate(Simulation(groups, ticks=ticks[-1]), 1):
            y = np.full((runs, len(SENSORS)), np.nan)
            for _, topic, payload in step.packets:
                _, run, _, sensor = topic.split("/")
                y[int(run.removeprefix("run")), SENSORS.index(sensor)] = np.ravel(payload["y"])[0]
            learner.step(y)
            yield from step.packets
            if tick in ticks:
                ours = [example.ours(centre.learned(name)) for name in groups]
                results.append([score(*example.theirs(learner)), score(ours, [None] * runs)])

    for _ in drive(centre, packets()):
        pass
    return np.swapaxes(results, 0, 1)


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6), layout="constrained")
    panels = dict(
        zip(dict.fromkeys(e for e, _ in results), figure.subplots(2, 2, sharex=True).T, strict=True)
    )
    for (example, loss), curves in results.items():
        above, below = panels[example]
        for who, colour, curve in zip((example.paper, "fusiond"), ("C1", "C0"), curves, strict=True):
            style = {"color": colour, "linestyle": "--" if loss else "-", "marker": "."}
            above.loglog(TICKS, curve[:, 0], label=f"{who}, {loss:.0%} loss", **style)
            below.loglog(TICKS, 100 * curve[:, 1], **style)
        above.set(title=example.name, ylabel=example.measure)
        below.set(xlabel="ticks", ylabel="filter's excess squared error, %")
        above.legend(fontsize="small")
    figure.savefig(path, dpi=90)


def main():
    results = {(e, loss): converge(e, loss) for e in (Tracking(), Fading()) for loss in LOSSES}
    rows = [
        (
            f"`{example.name}`",
            f"{loss:.0%}",
            f"{tick:,}",
            *(f"{e:.3f}" for e in at[:, 0]),
            *(f"{e:.2%}" for e in at[:, 1]),
        )
        for (example, loss), curves in results.items()
        for tick in (200, 1000, 10_000)
        for at in [curves[:, TICKS.index(tick)]]
    ]
    header = ["example", "loss", "ticks", "parameters: paper", "fusiond", "filter's excess: paper", "fusiond"]
    print_table(f"Medians over {RUNS} runs", header, rows)
    if sys.argv[1:]:
        plot(results, sys.argv[1])


if __name__ == "__main__":
    main()
