"""Simulated scenes against the plain answer: python -m tests.benchmarks.scenes [NAME ...] [--seeds 1-3]

A figure that misses its target is marked with `!`.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor

from tests.benchmarks.markdown import print_table
from tests.scenes import homes, trades
from tests.scenes.score import Score, score

SCENES = homes.SCENES | trades.SCENES


def row(name, seeds):
    make, limit = SCENES[name]
    found = score(make, seeds)
    cells = [f"{value:.3g}{' !' * (key in found.misses(limit))}" for key, value in found._asdict().items()]
    return f"`{name}`", limit, *cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", default="1-3")
    arguments = parser.parse_args()
    first, _, last = arguments.seeds.partition("-")
    seeds = range(int(first), int(last or first) + 1)
    with ThreadPoolExecutor(2) as pool:
        rows = pool.map(lambda name: row(name, seeds), arguments.names or SCENES)
        print_table(f"Scenes, seeds {arguments.seeds}", ["", "limit", *Score._fields], rows)


if __name__ == "__main__":
    main()
