import sqlite3
import subprocess
import tomllib
from contextlib import closing, suppress
from pathlib import Path

from pytest import approx

from tests.fleet.freezers import HOUR, Site, readings, template, with_outage
from tests.services import Listener, Mosquitto, program, wait_for

FOLDER = Path(__file__).parents[2] / "deploy/database"
SITE = "o'); DROP TABLE estimates; --"


def published():
    site = Site(template(backfill="12h", summaries="1h", labels={"site": "{site}"}))
    return site.play(with_outage(readings(5.1, site=SITE)))


def test_the_sqlite_recipe_keeps_each_estimate_and_summary_as_last_revised(tmp_path):
    program("sqlite3")
    site, file = published(), tmp_path / "records.sqlite"

    def ask(query):
        with suppress(sqlite3.OperationalError), closing(sqlite3.connect(file)) as database:
            return database.execute(query).fetchall()

    with Mosquitto(tmp_path) as broker, Listener(broker.port, "none") as fusiond:
        fusiond.publish(
            "fusiond/first/estimate", {"group": "first", "t": 0}, 1, retain=True
        ).wait_for_publish()
        options = ["-h", "127.0.0.1", "-p", str(broker.port), "-C", str(len(site.sent) + 1), "-W", "60"]
        with subprocess.Popen([FOLDER / "sqlite.sh", file, *options]) as recipe:
            wait_for(lambda: file.exists() and ask("SELECT * FROM estimates"))
            for message in site.sent:
                fusiond.publish(message.topic, message.payload, 1)
        assert recipe.returncode == 0
    rows = ask("SELECT t, value FROM estimates WHERE name != 'first'")
    assert dict(rows) == approx({t: each["value"] for t, each in site.record(f"{SITE}_f1").items()})
    hours = ask(
        "SELECT \"end\" - start, completeness, round(max), labels ->> 'site' FROM summaries ORDER BY start"
    )
    assert hours == [(HOUR, 1, highest, SITE) for highest in (-20, -20, -5, -5, -20)]


def test_the_telegraf_recipe_names_only_topics_and_keys_that_fusiond_publishes():
    site = published()
    for consumer in tomllib.loads((FOLDER / "telegraf.conf").read_text())["inputs"]["mqtt_consumer"]:
        keys = [consumer["json_time_key"], *consumer["tag_keys"], *consumer.get("fieldinclude", [])]
        for topic in consumer["topics"]:
            message = site.on(topic.removeprefix("fusiond/+/").replace("+", "1h"), f"{SITE}_f1")[0]
            assert {key.removesuffix("_*") for key in keys} <= message.keys()
