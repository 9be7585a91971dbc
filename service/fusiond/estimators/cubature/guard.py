"""A closer look at one group whose readings do not fit. Is it the model, a sensor, or can nobody tell?

A reading far from all else is left out at first. The model is then tested: if a jump of the state explains the
newest readings of all the sensors about as well as a fault does, the filter follows. Otherwise the sensor is
faulty, unless another sensor or a leak in a balance would look the same. Then none is blamed, and the interval
reaches to each explanation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fusiond.estimation import mismatch
from fusiond.estimation.linalg import Array, Mask, invert, reciprocal
from fusiond.estimators.cubature.belief import FAULTY, SOUND, STUCK, SUSPECT, Belief, troubles
from fusiond.estimators.cubature.thresholds import LIMITS
from fusiond.model.equations import Equations

REPORTED = mismatch.LIMITS.remembered


class Evidence(NamedTuple):
    """One tick of one group. Arrays are by value."""

    tick: int
    centre: Array  # the variables of the expressions
    innovation: Array
    S: Array
    noise: Array  # variances
    present: Mask
    live: Mask  # its sensor is not silent
    holds: Mask  # its sensor reports on change, so it may repeat itself


def needs_a_look(belief: Belief, squares: Array) -> Mask:
    """By group. `squares` are the squared scores of the believed readings, each against all else."""
    odd = (squares > LIMITS.gate**2) | (np.abs(belief["gap"]) > LIMITS.lasting)
    odd |= belief["repeats"] >= LIMITS.enough
    result: Mask = (odd | (belief["refused"] != 0) | (belief["verdict"] != SOUND)).any(axis=1)
    return result


class Inquiry:
    """It changes the belief's verdicts and doubt. `believed` and `jump` are for the filter."""

    def __init__(self, equations: Equations, belief: Belief, case: Evidence) -> None:
        self._equations, self._belief, self._case = equations, belief, case
        self._own = own = belief[0]
        self._n = len(equations.names)
        self._verdict, self._refused = own["verdict"], own["refused"]
        self._residual = np.where(case.present, case.innovation, own["innovation"])
        self._variance = np.where(case.present, case.S.diagonal(), own["variance"]) + 1e-300
        self._learning = equations.learns_noise & (own["count"] < LIMITS.enough)
        self.jump: Array | None = None  # a covariance to add to that of the states
        self._parities: dict[tuple[bytes, int], Array] = {}

        self._find_stuck()
        self.believed = case.present & (self._verdict == SOUND)
        self._gate()
        if (disputed := (self._refused != 0) & (self._verdict == SOUND)).any():
            self._settle(disputed)
        if self._verdict.any():
            self._reconsider()
        if self.jump is None and (np.abs(own["gap"]) * (self._verdict == SOUND) > LIMITS.lasting).any():
            self._weigh_lasting_residuals()

    # Single readings

    def _find_stuck(self) -> None:
        """A long run is a fault in a sensor that never repeats, or that seldom does and should have moved. A load
        may rest at exactly 0, and sensors that rest together are believed."""
        own, case = self._own, self._case
        long = (own["repeats"] >= LIMITS.enough) & (own["count"] - own["repeats"] > LIMITS.known_habit)
        behind = (own["expected"] ** 2 > LIMITS.gate**2 * case.noise) | (np.abs(own["gap"]) > LIMITS.bias)
        seldom = own["habit"] < np.where(behind, LIMITS.seldom, LIMITS.never)
        together = np.count_nonzero(case.live) > 1 and (own["repeats"] >= LIMITS.enough / 2)[case.live].all()
        self._verdict[long & seldom & (own["last"] != 0) & ~case.holds & (not together)] = STUCK
        freed = (self._verdict == STUCK) & (own["repeats"] == 0)
        self._verdict[freed], self._refused[freed], own["gap"][freed] = SOUND, 0.0, 0.0

    def _gate(self) -> None:
        """The worst reading first, since it makes the others look bad too."""
        case, believed, refused = self._case, self.believed, self._refused
        same_side = refused * case.innovation > 0
        gates = np.where(self._learning, np.inf, np.where(same_side, LIMITS.second_gate, LIMITS.gate))
        while believed.any():
            inverse = invert(case.S * believed * believed[:, None])
            scores = np.abs(inverse @ case.innovation) * np.sqrt(reciprocal(inverse.diagonal()))
            if not (scores > gates).any():
                break
            # Of two that contradict each other, the one further from the prediction is wrong.
            alone = np.abs(case.innovation) / np.sqrt(self._variance)
            believed[((scores > gates) * (scores + 1e-3 * alone)).argmax()] = False
        fits = case.innovation**2 < LIMITS.second_gate**2 * self._variance
        out = case.present & np.where(self._verdict == SOUND, ~believed, ~fits)
        self._own["disputed"][out & ~same_side] = case.tick
        self._own["contradicted"][out & ~same_side] = 0.0
        run = np.where(same_side, refused, 0.0) + np.where(case.innovation < 0, -1.0, 1.0)
        refused[case.present] = (run * out)[case.present]
        refused[~case.live] = 0.0

    def _settle(self, disputed: Mask) -> None:
        own, run = self._own, np.abs(self._refused) * disputed
        jump, advantage, unheard = self._test_jump(disputed)
        value = int(run.argmax())
        repeated = run[value] > 1 and own["repeats"][value] >= run[value] - 1
        # Once the others have spoken against it, it takes their word for a jump to undo that.
        repeated |= len(set(own["last"][disputed].tolist())) < np.count_nonzero(disputed)  # an error code
        failed = own["test"][mismatch.REPORTED].any()
        bar = LIMITS.contradicted if own["contradicted"][value] > 1 else -LIMITS.contradicted
        if advantage < bar and (not failed or advantage <= -LIMITS.certain or self._is_redundant(value)):
            own["contradicted"] += disputed & self._case.present
            for value in np.flatnonzero(disputed & (own["contradicted"] >= LIMITS.convicted)).tolist():
                calm = np.abs(own["gap"])[~disputed].max(initial=0.0) < LIMITS.lasting
                self._convict(value, calm and own["agreed"][value] >= LIMITS.enough)
            if run.max() > 1:
                self._doubt_if_ambiguous(disputed & (self._verdict == SOUND))
                self._doubt(np.sqrt(jump.diagonal()) * (advantage > -LIMITS.certain))
            return
        noisy = own["rough"][value] > max(LIMITS.rough, own["power"][value])
        needed = LIMITS.doubtful_jump if unheard or repeated or noisy else LIMITS.lone_jump
        if failed and not repeated:
            needed = LIMITS.expected_jump
        agreed = np.count_nonzero(disputed) > 1 and advantage > LIMITS.contradicted and not repeated
        if run[value] >= needed or agreed:
            self._follow(disputed, jump)
        else:
            self._doubt(np.sqrt(jump.diagonal()))

    def _test_jump(self, disputed: Mask) -> tuple[Array, float, bool]:
        """A jump's covariance; by how many nats it explains the readings since the dispute began better than a
        fault in each disputed value does; and whether a sensor that would see it has yet to report."""
        own, (H, G), n = self._own, self._slopes, self._n
        sizes = own["covariance"].diagonal()[:n] + 1e-200
        involved = (H[disputed] != 0).any(axis=0) | bool(len(G))
        if (involved & ~self._equations.constant).any():
            involved &= ~self._equations.constant
        jump = np.diag(sizes * involved)
        jump -= jump @ G.T @ invert(G @ jump @ G.T) @ G @ jump if len(G) else 0.0
        shown = np.vecdot(H @ jump, H)
        jump *= (self._residual**2 * reciprocal(shown))[disputed].max()
        witnesses = self._case.live & (self._verdict == SOUND)
        heard = disputed | (witnesses & (own["heard"] >= own["disputed"][disputed].min()))
        seen = H @ jump @ H.T
        unheard = witnesses & ~heard & (seen.diagonal() > LIMITS.second_gate**2 * self._variance)
        residual, variance = self._residual[heard], self._variance[heard]
        faulty = _surprise(residual, np.diag(np.where(disputed[heard], residual**2, 0.0) + variance))
        jumped = _surprise(residual, seen[np.ix_(heard, heard)] + np.diag(variance))
        advantage = faulty - jumped + LIMITS.fault_cost * int(np.count_nonzero(disputed) - 1)
        misfit = residual @ invert(after := 4 * seen[np.ix_(heard, heard)] + np.diag(variance)) @ residual
        if misfit > LIMITS.second_gate**2 + len(after):  # no jump reconciles the sensors
            advantage = min(advantage, -LIMITS.certain)
        return jump, advantage, bool(unheard.any())

    def _follow(self, values: Mask, jump: Array) -> None:
        # At twice its size, so that little of the old state is kept. It has moved other states since it began.
        since = self._case.tick + 1 - self._own["disputed"][values].min()
        spread = self._equations.transition(self._case.centre, int(min(since, LIMITS.doubtful_jump)))
        suspects, jumped = self._equations.suspects, jump.diagonal() > 0
        others = np.vecdot(spread @ jump, spread)
        if not (jumped & suspects[0]).any():  # its cause lies in a state that drives it
            others += reciprocal(reciprocal(jump.diagonal()) @ spread**2) * suspects[1]
        jump = jump + np.diag(others * ~jumped * (not len(self._equations.balances)))
        reach = self._equations.linear_reach(self._case.centre, self._deviation)
        shrunk = np.minimum(2.0, reach / np.sqrt(jump.diagonal() + 1e-300))
        self.jump = jump * shrunk.min() ** 2
        self.believed |= values & self._case.present
        self._refused[values], self._verdict[values], self._own["gap"][:] = 0.0, SOUND, 0.0
        mismatch.note_jump(self._own["test"], jumped, suspects)

    # Verdicts

    def _convict(self, value: int, it_changed: bool) -> None:
        """`it_changed`: it has left a state that the others still agree on, which speaks against it."""
        own, (twins, leaks) = self._own, self._rivals(value)
        verdict = SUSPECT if leaks.any() or (twins.any() and not it_changed) else FAULTY
        self._verdict[value] = STUCK if own["repeats"][value] >= LIMITS.convicted - 1 else verdict
        own["agreed"][value] = 0.0

    def _reconsider(self) -> None:
        own, case, verdict = self._own, self._case, self._verdict
        judged = (verdict == FAULTY) | (verdict == SUSPECT)
        np.copyto(own["agreed"], (own["agreed"] + 1) * (self._refused == 0), where=judged & case.present)
        close = (np.abs(own["gap"]) < LIMITS.bias / 2) | (own["information"] > 1)
        well = judged & (own["agreed"] >= LIMITS.enough) & close
        verdict[well], own["gap"][well] = SOUND, 0.0
        # A verdict that rests on the model of motion alone goes when that model fails, or its witnesses do.
        failed, run = own["test"][mismatch.REPORTED].any(), np.abs(self._refused)
        for value in np.flatnonzero(
            judged & ~well & case.present & (run >= (1 if failed else LIMITS.probation))
        ).tolist():
            if not self._is_redundant(value) and (failed or not self._witnesses.any()):
                alone = np.arange(len(verdict)) == value
                self._follow(alone, self._test_jump(alone)[0])
        self._doubt_if_ambiguous(((verdict == FAULTY) | (verdict == SUSPECT)) & case.live)

    def _weigh_lasting_residuals(self) -> None:
        """Only the part of the residuals that no state explains counts: a wrong model cannot cause that."""
        own, witnesses = self._own, self._witnesses & ~self._learning
        parity = self._parity(witnesses)
        shown = parity.diagonal() * (parity.diagonal() > LIMITS.redundant)
        scores = (
            parity @ (own["gap"] * np.sqrt(self._case.noise) / self._deviation) * np.sqrt(reciprocal(shown))
        )
        value = int(np.abs(scores).argmax())
        if abs(scores[value]) < LIMITS.lasting:
            return
        twins, leaks = self._rivals(value)
        twins[value] = True
        biases = np.abs(scores) * np.sqrt(reciprocal(shown)) * self._deviation
        self._doubt((self._reach[:, twins] * biases[twins]).max(axis=1))
        if abs(scores[value]) < LIMITS.bias or mismatch.suspected(own["test"]):
            return
        if leaks.any() or np.count_nonzero(twins) > 1:
            self._report(twins, leaks)
        else:
            self._convict(value, it_changed=False)
            self.believed[value] = False
            own["gap"][np.arange(len(twins)) != value] = 0.0

    def _doubt_if_ambiguous(self, values: Mask) -> None:
        """If one that is left out is right after all, the states are off by as much as its rivals would be."""
        for value in np.flatnonzero(values).tolist():
            twins, leaks = self._rivals(value)
            if twins.any() or leaks.any():
                parity = self._parity(self._witnesses | (np.arange(len(values)) == value))
                gap = (
                    max(abs(self._residual[value]) / self._deviation[value], abs(self._own["gap"][value])) + 1
                )
                twins[value] = True
                biases = gap * np.sqrt(parity[value, value] * reciprocal(parity.diagonal())) * self._deviation
                self._doubt((self._reach[:, twins] * biases[twins]).max(axis=1))
                if self._verdict[value] == SUSPECT:
                    self._report(twins, leaks)
            elif self._verdict[value] == FAULTY and not self._is_redundant(value):
                self._doubt(self._reach[:, value] * abs(self._residual[value]))

    def _doubt(self, distances: Array) -> None:
        np.maximum(self._own["doubt"], distances, out=self._own["doubt"])

    def _report(self, values: Mask, balances: Mask) -> None:
        unresolved, _, _, leaking, _ = troubles(self._belief)
        unresolved[0, values] = leaking[0, balances] = self._case.tick + REPORTED

    # What the sensors can tell of each other at one instant, whatever the model of motion

    @property
    def _witnesses(self) -> Mask:
        result: Mask = self._case.live & (self._verdict == SOUND) & (self._own["count"] > 0)
        return result

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """Of the readings and of the balances, by the states."""
        at = self._case.centre
        steps = 1e-3 * np.sqrt(self._own["covariance"].diagonal()) + 1e-8 * np.abs(at) + 1e-100
        H, G = (
            p.slopes(at, steps)[:, : self._n] for p in (self._equations.readings, self._equations.balances)
        )
        return np.where(np.isfinite(H), H, 0.0), np.where(np.isfinite(G), G, 0.0)

    @cached_property
    def _deviation(self) -> Array:
        """Of each value's error, with the part that its maker allows."""
        absolute, share = self._equations.numbers.tolerance
        result: Array = (
            np.sqrt(self._case.noise + (absolute + share * np.abs(self._own["last"])) ** 2 / 4) + 1e-150
        )
        return result

    @cached_property
    def _reach(self) -> Array:
        """(states, values): how far a state moves with each value."""
        H, P = self._slopes[0], self._own["covariance"][: self._n, : self._n]
        result: Array = np.abs(P @ H.T) * reciprocal(np.vecdot(H @ P, H))
        return result

    def _parity(self, values: Mask, without_balance: int = -1) -> Array:
        """Projects the weighted errors of these values on what no state explains."""
        key = values.tobytes(), without_balance
        if key not in self._parities:
            self._parities[key] = self._project(values, without_balance)
        return self._parities[key]

    def _project(self, values: Mask, without_balance: int) -> Array:
        H, G = (part[:, ~self._equations.constant] for part in self._slopes)
        unit = np.sqrt(self._own["covariance"].diagonal()[: self._n][~self._equations.constant]) + 1e-100
        G = G[np.arange(len(G)) != without_balance] * unit
        A = H * unit * (values / self._deviation)[:, None]
        if len(G):
            A = A - A @ G.T @ invert(G @ G.T) @ G
        sizes = np.linalg.norm(A, axis=0)
        basis, sizes, _ = np.linalg.svd(
            A * reciprocal(sizes * (sizes > 1e-7 * sizes.max())), full_matrices=False
        )
        basis = basis[:, sizes > 1e-6]
        result: Array = np.diag(values) - basis @ basis.T
        return result

    def _is_redundant(self, value: int) -> bool:
        values = self._witnesses | (np.arange(len(self._verdict)) == value)
        return bool(self._parity(values)[value, value] >= LIMITS.redundant)

    def _rivals(self, value: int) -> tuple[Mask, Mask]:
        """The other values, and the balances, whose fault would look just like one in this value."""
        values, balances = self._witnesses, range(len(self._equations.balances))
        values[value] = True
        parity = self._parity(values)
        shown = parity.diagonal()
        if shown[value] < 1e-6:
            return np.zeros(len(values), bool), np.zeros(len(balances), bool)
        twins = (parity[value] ** 2 > (1 - LIMITS.redundant) * shown[value] * shown) & (shown > 1e-6)
        twins[value] = False
        leaks = [self._parity(values, k)[value, value] < LIMITS.redundant * shown[value] for k in balances]
        return twins, np.array(leaks, bool)


def _surprise(residual: Array, covariance: Array) -> float:
    """−log of the normal density, but for a constant."""
    return float(residual @ invert(covariance) @ residual + np.linalg.slogdet(covariance)[1]) / 2
