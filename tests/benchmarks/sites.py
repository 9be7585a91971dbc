"""Random sites against the plain answer: python -m tests.benchmarks.sites [--seeds 1-120] [--without RULE]

`--without` switches each of the named rules of the level estimator off in turn; `all` names them all.
"""

import argparse
from contextlib import nullcontext
from dataclasses import replace
from math import inf
from multiprocessing import Pool
from unittest.mock import patch

import numpy as np

from fusiond.estimators.level import family, health, jumps, measure, step
from fusiond.estimators.level.learning import epochs, noise, peers
from fusiond.estimators.level.thresholds import Thresholds
from tests.benchmarks.markdown import print_table
from tests.scenes.score import in_process, score
from tests.scenes.sites import site


def _limits(**changes):
    setup = family._setup
    return patch.object(family, "_setup", lambda *own: replace(setup(*own), limits=Thresholds(**changes)))


RULES = {
    "bound": lambda: patch.object(step, "majority_bounds", lambda *own: (-inf, inf, own[-1])),
    "lag": lambda: _limits(lag_share=inf),
    "unknown_lag": lambda: _limits(unknown_lag=0.0),
    "nonlinearity": lambda: _limits(nonlinearity=0.0),
    "lasting_weight": lambda: _limits(lasting_weight=1.0),
    "excess": lambda: _limits(excess_gate=1e6),
    "noisier": lambda: _limits(noisier=1e6),
    "odd_offset": lambda: _limits(odd_offset=1e3),
    "past_jumps": lambda: _limits(similar_jump=1e6),
    "improbable": lambda: _limits(improbable=1e-300),
    "surges": lambda: patch.object(measure, "_allow_for_surges", lambda *_: None),
    "closing_gap": lambda: patch.object(health, "_may_be_a_lag", lambda *_: False),
    "goes_along": lambda: patch.object(jumps, "_goes_along", lambda *_: False),
    "left_behind": lambda: patch.object(health, "_is_left_behind", lambda *_: False),
    "outdated_noise": lambda: patch.object(noise, "are_outdated", lambda _, y, __: np.zeros(len(y), bool)),
    "aged": lambda: patch.object(epochs, "aged", lambda record, _: record),
    "refutation": lambda: patch.object(peers, "_is_refuted", lambda *_: False),
}


def _score(case):
    rule, seed = case
    with RULES[rule]() if rule else nullcontext():
        return score(site, [seed], in_process, forgiven=10)


def row(pool, rule, seeds):
    found = pool.map(_score, [(rule, seed) for seed in seeds])
    errors, misses = np.array([own.error for own in found]), [own.misses(1.1) for own in found]
    shares = [
        f"{np.mean([key in own for own in misses]):.1%}"
        for key in ("error", "covered", "lies", "width", "blamed")
    ]
    return (
        f"without `{rule}`" if rule else "fusiond",
        f"{np.exp(np.log(errors).mean()):.3f}",
        f"{errors.max():.2f}",
        *shares,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", default="1-120")
    parser.add_argument("--without", nargs="*", default=[], choices=[*RULES, "all"])
    arguments = parser.parse_args()
    first, _, last = arguments.seeds.partition("-")
    seeds = range(int(first), int(last or first) + 1)
    rules = list(RULES) if "all" in arguments.without else arguments.without
    header = ["", "error, together", "worst", "miss error", "covered", "lies", "width", "blamed"]
    with Pool(2) as pool:
        print_table(
            f"Sites, seeds {arguments.seeds}", header, (row(pool, rule, seeds) for rule in [None, *rules])
        )


if __name__ == "__main__":
    main()
