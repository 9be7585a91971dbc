"""Two shards on a three-node nats-server cluster, configured by deploy/nats/node.conf."""

import asyncio
import time
from contextlib import ExitStack

import numpy as np

from fusiond.config.schema import Broker
from fusiond.daemon.state.retained import BrokerStore
from tests.daemon.cluster import ACCOUNT, nats_cluster, starting_at
from tests.daemon.rigs import Running, Sensors, after, none_silent, stated
from tests.services import Listener, wait_for, write_config

PERIOD = 0.2
GROUPS = {f"g{i}": stated(period=PERIOD) for i in range(6)}


def test_diskless_shards_publish_every_group_once_a_tick_and_outlive_a_node(tmp_path):
    with ExitStack() as stack:
        nodes, ports = stack.enter_context(nats_cluster(tmp_path))
        heard = stack.enter_context(Listener(ports[2], **ACCOUNT))
        shards = []
        for i in range(2):  # each shard starts on another node
            keys = {"state": "broker", "checkpoint_interval": 1}
            config = write_config(tmp_path, GROUPS, starting_at(i, ports), f"shard{i}.yaml", **keys)
            shards.append(stack.enter_context(Running(config, shard=i, shards=2)))
            assert 0 < len(shards[-1].pipeline.groups) < len(GROUPS)
        stack.enter_context(Sensors(heard, GROUPS))

        def assert_each_tick_once(since):
            for name in GROUPS:
                first = after(heard, name, since, 1, none_silent)[0]["t"]
                instants = [e["t"] for e in after(heard, name, first, 10)]
                np.testing.assert_allclose(np.diff(instants), PERIOD, atol=1e-3)

        assert_each_tick_once(0)
        wait_for(lambda: all(shard.store.saved for shard in shards))
        nodes[0].kill()
        assert_each_tick_once(time.time() + PERIOD)
        for name in GROUPS:
            instants = [e["t"] for e in heard.estimates(name)]
            assert len(set(instants)) == len(instants)
        survivor = BrokerStore(Broker.model_validate(starting_at(2, ports)), "all", "test")
        assert asyncio.run(survivor.fetch(GROUPS)).keys() == GROUPS.keys()
