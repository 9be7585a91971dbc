"""Positions on random floors and journeys: python -m tests.benchmarks.journeys [--seeds FIRST-LAST]"""

import argparse

import numpy as np

from tests.benchmarks.markdown import print_table
from tests.position.journeys import Score, draw, follow, score

COLUMNS = [
    "readings", "journeys", "error over the plain answer's: median", "worst", "inside the radius: median",
    "worst", "journeys under 85%", "beyond 3 radii: worst",
]  # fmt: skip


def summary(kind, scores):
    each = Score(*np.array(scores).T)
    errors = [f"{np.median(each.error):.2f}", f"{each.error.max():.2f}"]
    shares = [f"{np.median(each.covered):.1%}", f"{each.covered.min():.0%}"]
    return [
        kind,
        str(len(scores)),
        *errors,
        *shares,
        str((each.covered < 0.85).sum()),
        f"{each.lies.max():.1%}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", default="1001-1240")
    first, last = map(int, parser.parse_args().seeds.split("-"))
    journeys = [draw(seed) for seed in range(first, last + 1)]
    kinds, misses = {}, []
    for seed, (journey, result) in enumerate(zip(journeys, follow(journeys), strict=True), first):
        kinds.setdefault(journey.kind, []).append(own := score(journey, result))
        if own.error > 1.15 or own.covered < 0.85 or own.lies > 0.01:
            figures = f"{own.error:.2f}", f"{own.covered:.0%}", f"{own.lies:.1%}"
            misses.append([str(seed), ", ".join([journey.kind, *journey.traits]), *figures])
    print_table("Journeys", COLUMNS, [summary(*pair) for pair in sorted(kinds.items())])
    print_table("Misses", ["seed", "journey", "error", "inside", "beyond 3 radii"], misses)


if __name__ == "__main__":
    main()
