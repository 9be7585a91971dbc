"""Processes with the same work: one speaks, and another takes over when it is killed, frozen or cut off."""

import json
import signal
import time
from collections import Counter

import numpy as np
import pytest

from fusiond.config.schema import Config
from fusiond.daemon import presence, voice
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.pipeline import Pipeline
from tests.daemon.rigs import PERIOD, Proxy, Running, Sensors, after, gauge, instants, stated
from tests.services import Daemon, Listener, run_fusiond, wait_for, write_config

GROUPS = {"room": stated()}
TAKEOVER = 2.0  # seconds
FEW = 4  # ticks that a handover may repeat


def speaks(service):
    return gauge(service, "published_groups") > 0


def assert_seamless(heard, handovers, longest=TAKEOVER):
    ticks = instants(heard, "room")
    assert np.diff(sorted(ticks)).max() < longest
    assert len(ticks) - len(set(ticks)) <= FEW * handovers
    said = heard.payloads("fusiond/room/availability")
    assert b"offline" not in said[said.index(b"online") :]


def settle(heard):
    """Long enough for every process to have found its peers."""
    after(heard, "room", time.time() + (presence.MISSED + 1) * presence.BEAT)


def test_one_of_two_standbys_takes_over_from_a_frozen_and_a_killed_process_and_yields(
    tmp_path, mosquitto, heard
):
    config = write_config(tmp_path, GROUPS, {"url": mosquitto.url, "client_id": "site"})
    with (
        Daemon(config) as main,
        Running(config, standby=True) as elder,
        Running(config, standby=True) as younger,
        Sensors(heard, GROUPS) as sensors,
    ):
        settle(heard)
        assert max(Counter(instants(heard, "room")).values()) == 1
        assert main.metric("fusiond_conflicting_processes") == 0
        for stop, resume in (
            (lambda: main.popen.send_signal(signal.SIGSTOP), lambda: main.popen.send_signal(signal.SIGCONT)),
            (main.kill, main.start),
        ):
            stop()
            try:
                wait_for(lambda: speaks(elder))
                after(heard, "room", time.time(), 5)
                assert not speaks(younger)
            finally:
                resume()
            wait_for(lambda: not speaks(elder))
            after(heard, "room", time.time(), 5)
        assert_seamless(heard, handovers=4)
        assert 0.5 < sensors.nees(heard.estimates("room")) < 1.8


def test_a_process_that_is_cut_off_gives_way_and_home_assistant_follows(tmp_path, mosquitto, heard):
    def announced():
        return json.loads(home.messages[-1][2])["availability"][0]["topic"]

    with (
        Proxy(mosquitto.port) as proxy,
        Listener(mosquitto.port, "homeassistant/sensor/+/value/config") as home,
    ):
        far = write_config(
            tmp_path, GROUPS, {"url": proxy.url, "keepalive": 3}, "far.yaml", home_assistant=True
        )
        near = write_config(tmp_path, GROUPS, mosquitto.url, home_assistant=True)
        with Running(far) as main, Running(near, standby=True) as standby, Sensors(heard, GROUPS):
            settle(heard)
            assert len({payload for *_, payload in home.messages}) == 1
            proxy.cut()
            wait_for(lambda: standby.name in announced())
            assert not speaks(main) or not main.client.ready
            proxy.mend()
            wait_for(lambda: not speaks(standby) and standby.name not in announced())
            after(heard, "room", time.time(), 5)
            assert_seamless(heard, handovers=2)


def test_a_rolling_upgrade_repeats_nothing_and_only_the_last_stop_says_offline(tmp_path, mosquitto, heard):
    config = write_config(tmp_path, GROUPS, mosquitto.url)
    old = Running(config)
    with Sensors(heard, GROUPS), old:
        after(heard, "room", 0, 3)
        with Running(config) as new:
            settle(heard)
            assert (speaks(old.service), speaks(new), gauge(new, "conflicting_processes")) == (True, False, 1)
            old.stop()
            after(heard, "room", time.time(), 5)
            assert_seamless(heard, handovers=2, longest=10 * PERIOD)
            with Listener(mosquitto.port, "fusiond/process/+/availability") as late:
                wait_for(lambda: late.messages and late.messages[-1][2] == b"online")
        wait_for(lambda: heard.payloads("fusiond/room/availability")[-1] == b"offline")


def test_a_standby_worker_takes_over_its_sensors(tmp_path, mosquitto, heard):
    config = write_config(tmp_path, GROUPS, mosquitto.url)
    main = Running(config, role="worker")
    with (
        main,
        Running(config, role="worker", standby=True) as standby,
        Running(config, role="centre"),
        Sensors(heard, GROUPS),
    ):
        settle(heard)
        assert not speaks(standby)
        main.stop()
        after(heard, "room", time.time() + 1, 3, lambda e: set(e["sensors"].values()) == {"ok"})


def test_announcements_come_in_batches_and_end_for_a_group_that_is_yielded():
    config = Config.model_validate({"groups": {f"g{i}": stated("a") for i in range(3 * voice.BATCH)}})
    pipeline, network = Pipeline(config, Assignment(), "test"), Network(standby="")
    speaker = voice.Voice(network.all["standby"])
    speaker.adopt(config, pipeline)
    network.speakers()
    speaker.review()
    assert len(speaker.announcements()) == voice.BATCH and speaker.has_announcements
    main = presence.Presence("main", "main", standby=False)
    main.set_work(pipeline.work, set())
    network.send("standby", main.greet())
    speaker.review()
    assert speaker.announcements() == [] and not speaker.has_announcements


def test_every_group_of_a_large_site_is_announced(tmp_path, mosquitto, heard):
    groups = {f"g{i}": stated("a") for i in range(10 * voice.BATCH)}
    with Running(write_config(tmp_path, groups, mosquitto.url)):
        wait_for(lambda: len({topic for _, topic, _ in heard.messages}) == len(groups))


def test_a_standby_needs_a_broker_that_outlives_the_other_process(tmp_path):
    result = run_fusiond("run", write_config(tmp_path, GROUPS), "--standby")
    assert (result.returncode, "--standby needs `broker`" in result.stderr) == (2, True)


class Network:
    """Processes' presences with no broker and no clock. A message reaches its sender's side at once."""

    def __init__(self, **work):
        self.all = {name: presence.Presence(name, name, name.startswith("standby")) for name in work}
        self.sides = [set(work)]
        for name, topics in work.items():
            self.all[name].set_work(topics, set(topics))
        for name, process in self.all.items():
            self.send(name, process.greet())
        self.work = work

    def send(self, sender, messages):
        for topic, payload, *_ in messages:
            for name in next((side for side in self.sides if sender in side), ()):
                self.all[name].notice_traffic()
                self.send(name, self.all[name].hear(topic, payload))

    def speakers(self, beats=presence.MISSED + 1):
        for _ in range(beats):
            for name, process in self.all.items():
                self.send(name, process.tick())
        return {name: "".join(sorted(set(self.work[name]) - p.silent)) for name, p in self.all.items()}


def test_old_and_new_shards_that_overlap_share_the_topics_out():
    assert Network(old0="abc", old1="de", new0="ad", new1="bef").speakers() == {
        "old0": "abc",
        "old1": "de",
        "new0": "",
        "new1": "f",
    }


@pytest.mark.parametrize(
    ("sides", "expected"),
    [
        ([{"standby"}], {"main": "", "standby": "a"}),
        ([{"main"}], {"main": "a", "standby": ""}),
        ([{"main"}, {"standby"}], {"main": "a", "standby": "a"}),
    ],
    ids=["the main process is cut off", "the standby is", "the broker's cluster is split"],
)
def test_whoever_still_hears_a_broker_speaks_until_the_split_heals(sides, expected):
    network = Network(main="a", standby="a")
    network.speakers()
    network.sides = sides
    assert network.speakers() == expected
    network.sides = [{"main", "standby"}]
    assert network.speakers(2) == {"main": "a", "standby": ""}


def test_twins_that_a_long_split_made_forget_each_other_meet_again(monkeypatch):
    network = Network(elder="a", younger="a")
    network.sides = [{"elder"}, {"younger"}]
    assert network.speakers(200) == {"elder": "a", "younger": "a"}
    network.sides = [{"elder", "younger"}]
    monkeypatch.setattr(presence, "_REPEAT", 0)
    assert network.speakers(1) == {"elder": "a", "younger": ""}


def test_a_standby_serves_a_group_that_a_living_process_does_not_hear_but_not_at_once():
    network = Network(main="ab", standby="ab")
    network.speakers()
    network.send("main", network.all["main"].set_able({"a"}))
    assert network.speakers(2)["standby"] == ""
    assert network.speakers()["standby"] == "b"


def test_nonsense_from_the_broker_silences_nobody():
    process = Network(main="a").all["main"]
    claim = presence.msgpack.unpackb(Network(twin="a").all["twin"].greet()[-1].payload)
    for key in claim:
        for junk in (None, "x", -1, float("nan"), b"\xff" * 99, [], {"a": 1}):
            for leaf in ("claim", "beat"):
                process.hear(f"{presence.PREFIX}twin/{leaf}", presence.msgpack.packb(claim | {key: junk}))
    process.hear(f"{presence.PREFIX}twin/claim", b"\xc1")
    assert not process.silent
