"""What the router adds to each message, beside decoding it with the standard library.

python -m tests.benchmarks.parsers
"""

import json
import time

import msgpack

from tests.formats.spy import NOW, Spy, SpyChannel, wire
from tests.onboarding.devices import FAMILIES, ZONE


class Sink(SpyChannel):
    def offer(self, values, stamp, now, accuracy=None):
        self.offers = values


def microseconds(function, *arguments, count=20_000):
    """CPU time of one call, in the best of five rounds."""
    rounds = []
    for _ in range(5):
        start = time.process_time()
        for _ in range(count):
            function(*arguments)
        rounds.append(time.process_time() - start)
    return min(rounds) / count * 1e6


def main():
    own = {"t": NOW, "y": [1.5, 2.5]}
    cases = [
        ("own, JSON", {"topic": "x"}, "x", own, wire),
        ("own, msgpack", {"topic": "x"}, "x", own, msgpack.packb),
    ]
    cases += [(name, keys, *sends(21.4, NOW)[-1], wire) for name, (keys, sends) in FAMILIES.items()]
    print("| Message | Router, µs | Times `json.loads` |\n|---|---|---|")
    for name, keys, topic, message, encode in cases:
        spy = Spy({"a": keys}, 2 if name.startswith("own") else 1, Sink, timezone=ZONE)
        router = microseconds(spy.router.deliver, topic, encode(message), NOW)
        assert spy.channels["a"].offers, f"{name} gave no reading"
        print(f"| {name} | {router:.1f} | {router / microseconds(json.loads, wire(message)):.1f} |")


if __name__ == "__main__":
    main()
