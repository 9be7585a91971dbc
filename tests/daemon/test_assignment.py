from collections import Counter
from pathlib import Path

from fusiond.config.schema import Config
from fusiond.daemon.assignment import Assignment, process_name, shard_of, slug
from tests.daemon.rigs import stated


def test_the_shard_of_a_group_never_changes():
    # SHA-256 of "abc" starts with ba7816bf8f01cfea (FIPS 180-2).
    assert shard_of("abc", 1000) == 0xBA7816BF8F01CFEA % 1000


def test_shards_are_even():
    sizes = Counter(shard_of(f"room{i}", 4) for i in range(4000))
    assert all(900 < sizes[shard] < 1100 for shard in range(4))


def test_every_part_of_one_configuration_has_a_name_of_its_own():
    parts = [
        Assignment(),
        Assignment(shard=0, shards=2),
        Assignment(shard=1, shards=2),
        Assignment("centre"),
        Assignment("worker"),
        Assignment("worker", frozenset("a")),
        Assignment("worker", frozenset("ab")),
    ]
    for broker in ("mqtt://localhost", {"url": "mqtt://localhost", "client_id": "site"}):
        config = Config.model_validate({"broker": broker, "groups": {"g": stated()}})
        names = [process_name(Path("f.yaml"), config, part) for part in parts]
        assert len(set(names)) == len(parts)
    assert names[0] == "site"


def test_names_that_differ_only_in_odd_characters_keep_different_slugs():
    assert len({slug(name) for name in ("a b", "a/b", "a_b", "küche", "kÿche")}) == 5
