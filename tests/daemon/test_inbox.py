import asyncio
import itertools
import random
from collections import Counter

import pytest

from fusiond.daemon.mqtt import inbox as limits
from fusiond.daemon.mqtt.inbox import Inbox


def test_a_flooding_topic_loses_its_older_messages_and_no_other_topic_any():
    inbox = Inbox(clock=lambda: 0.0)
    for i in range(10_000):
        inbox.put("loud", b"%d" % i, False)
        if i % 1000 == 0:
            inbox.put("quiet", b"", False)
    taken = inbox.take(everything=True)
    loud = [int(payload) for topic, payload, _ in taken if topic == "loud"]
    assert loud == [*range(limits.TOPIC_RATE), *range(10_000 - limits.HELD, 10_000)]
    assert inbox.shed == {"loud": 10_000 - len(loud)}
    assert len(taken) - len(loud) == 10


def test_a_full_queue_cuts_the_longest_topics_and_keeps_their_newest():
    inbox = Inbox(clock=lambda: 0.0)
    inbox.put("quiet", b"first", False)
    for i, topic in itertools.product(range(1500), range(60)):
        inbox.put(f"loud/{topic}", b"%d" % i, False)
    taken = inbox.take()
    assert len(taken) <= limits.MAX_MESSAGES
    assert taken[0] == ("quiet", b"first", False)
    kept = [int(payload) for topic, payload, _ in taken if topic == "loud/7"]
    assert kept == list(range(1500 - len(kept), 1500))


def test_large_messages_on_many_topics_stay_within_the_byte_limit():
    inbox, payload = Inbox(), bytes(1 << 20)
    for i in range(200):
        inbox.put(f"t{i}", payload, False)
    taken = inbox.take()
    assert len(taken) * len(payload) <= limits.MAX_BYTES
    assert taken[-1][0] == "t199"


@pytest.mark.parametrize("seed", range(3))
def test_every_message_is_delivered_in_order_or_counted_as_shed(seed, monkeypatch):
    for name, value in {"MAX_MESSAGES": 200, "MAX_BYTES": 4000, "TOPIC_RATE": 50, "HELD": 5}.items():
        monkeypatch.setattr(limits, name, value)
    draw, now, sent, taken = random.Random(seed), 0.0, Counter(), []
    inbox = Inbox(clock=lambda: now)
    for i in range(20_000):
        topic = f"t{int(draw.expovariate(0.3))}"
        sent[topic] += 1
        inbox.put(topic, b"%d" % i + b" " * draw.choice([0, 0, 40]), False)
        now += draw.expovariate(1000)
        if draw.random() < 0.005:
            taken += inbox.take()
    taken += inbox.take(everything=True)
    assert inbox.shed
    assert Counter(topic for topic, _, _ in taken) + inbox.shed == sent
    for topic in sent:
        numbers = [int(payload) for name, payload, _ in taken if name == topic]
        assert numbers == sorted(numbers)


def test_a_reader_that_never_catches_up_keeps_only_each_topics_newest():
    now, numbers = 0.0, itertools.count()
    inbox = Inbox(clock=lambda: now)

    async def socket_that_is_never_empty():
        nonlocal now
        while True:
            for topic in range(100):
                inbox.put(f"t{topic}", b"%d" % next(numbers), False)
            now += 0.002
            await asyncio.sleep(0)

    async def scenario():
        source, sizes = asyncio.create_task(socket_that_is_never_empty()), []
        while now < 2:
            await inbox.wait()
            sizes.append((now, len(inbox.take()), inbox.shed.total()))
        source.cancel()
        return sizes

    sizes = asyncio.run(scenario())
    assert all(shed == 0 for when, _, shed in sizes if when < limits.PATIENCE)
    assert sizes[-1][1] == 100 and sizes[-1][2] > 0
