"""The files under deploy/, put to the programs that read them."""

import json
import re
import shutil
import subprocess
import urllib.parse
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from tests.daemon.rigs import Sensors, after, learning, none_silent
from tests.services import (
    Daemon,
    Listener,
    Mosquitto,
    Process,
    fetch,
    free_port,
    program,
    wait_for,
    write_config,
)

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.mark.parametrize(
    "command",
    [
        "promtool test rules prometheus/alerts_test.yml",
        "promtool check config prometheus/prometheus.yml",
        "docker-compose config --quiet",
        "systemd-analyze verify --recursive-errors=no systemd/fusiond.service",
    ],
)
def test_the_file_passes_its_own_tools_check(command):
    name, *arguments = command.split()
    result = subprocess.run([program(name), *arguments], cwd=DEPLOY, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_prometheus_scrapes_the_daemon_and_every_query_finds_its_metrics(tmp_path):
    panels = json.loads((DEPLOY / "grafana/fusiond.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    chosen = {"$group": "room", "$__rate_interval": "1m", "$label": "site", "$text": "north"}
    queries = [re.sub(r"\$\w+", lambda found: chosen[found[0]], query) for query in queries]
    (rules,) = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
    alerts = [rule["expr"] for rule in rules["rules"]]
    room = learning(labels={"site": "north"}, alarms={"warm": {"above": 1e6}})
    groups, address, file = {"room": room}, f"127.0.0.1:{free_port()}", tmp_path / "prometheus.yml"
    server = [program("prometheus"), f"--config.file={file}", f"--storage.tsdb.path={tmp_path / 'tsdb'}"]

    def ask(query):
        status, text = fetch(f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': query})}")
        assert status in (0, 200, 503), f"{query}: {text}"  # 0 and 503: still starting
        return status == 200 and json.loads(text)["data"]["result"]

    with Mosquitto(tmp_path) as broker, Daemon(write_config(tmp_path, groups, broker.url)) as daemon:
        job = {"job_name": "fusiond", "static_configs": [{"targets": [f"127.0.0.1:{daemon.port}"]}]}
        file.write_text(json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}))
        with (
            Process([*server, f"--web.listen-address={address}"], tmp_path, "prometheus"),
            Listener(broker.port) as heard,
            Sensors(heard, groups),
        ):
            for name in set(re.findall(r"fusiond_\w+", " ".join(queries + alerts))):
                wait_for(lambda name=name: ask(name), name)
            for query in queries:
                if "!=" in query:  # lists only the sensors that are in trouble
                    assert ask(query) is not False
                else:
                    wait_for(lambda query=query: ask(query), query)


def test_the_composed_broker_lets_a_sensor_write_only_its_own_topic(tmp_path):
    program("mosquitto_passwd")
    subprocess.run([shutil.copy(DEPLOY / "make-secrets.sh", tmp_path)], check=True)
    users = tmp_path / "secrets/mqtt"
    subprocess.run(["sh", DEPLOY / "mosquitto/passwords.sh", users, tmp_path / "passwords"], check=True)
    places = {
        "listener 1883": "",
        "/tmp/passwords": f"{tmp_path}/passwords",
        "/mosquitto/config": f"{DEPLOY}/mosquitto",
        "/mosquitto/data": str(tmp_path),
    }
    settings = (DEPLOY / "mosquitto/mosquitto.conf").read_text()
    settings = re.sub("|".join(places), lambda found: places[found[0]], settings)
    shipped = yaml.safe_load((DEPLOY / "fusiond/fusiond.yaml").read_text())
    shipped["groups"]["living_room"]["period"] = 0.1

    with Mosquitto(tmp_path, settings) as broker:

        def send(user, topic, payload):
            broker.publish(topic, payload, "-q", "1", "-u", user, "-P", (users / user).read_text())

        account = shipped["broker"] | {"url": broker.url, "password_file": str(users / "fusiond")}
        viewer = Listener(broker.port, username="viewer", password=(users / "viewer").read_text())
        with Daemon(write_config(tmp_path, shipped["groups"], account)) as daemon, viewer:
            send("shelf", "sensors/desk", "99")
            send("shelf", "fusiond/living_room/estimate", '{"t": 1, "value": 99}')
            send("shelf", "sensors/shelf", "21")
            assert after(viewer, "living_room", 0)[0]["value"] == pytest.approx(21)
            assert daemon.metric("fusiond_readings_total", sensor="desk") == 0
            with pytest.raises(subprocess.CalledProcessError):
                broker.publish("sensors/shelf", "99")
        assert "refused" not in daemon.log


def test_the_split_compose_files_commands_fuse_and_follow_an_edit(tmp_path):
    files = ["-f", "docker-compose.yml", "-f", "docker-compose.split.yml"]
    merged = subprocess.check_output([program("docker-compose"), *files, "config"], cwd=DEPLOY)
    commands = [s["command"].split() for s in yaml.safe_load(merged)["services"].values() if "build" in s]
    shipped = yaml.safe_load((DEPLOY / "fusiond/fusiond.yaml").read_text())
    groups = {"living_room": shipped["groups"]["living_room"] | {"period": 0.1}}
    with Mosquitto(tmp_path) as broker, Listener(broker.port) as heard, ExitStack() as stack:
        account = {key: shipped["broker"][key] for key in ("client_id", "qos", "persistent")} | {
            "url": broker.url
        }
        config = write_config(tmp_path, groups, account)
        parts = []
        for command in commands:
            assert command[:5] == ["run", "/etc/fusiond/fusiond.yaml", "--watch", "--http", "0.0.0.0:9464"]
            parts.append(stack.enter_context(Daemon(config, "--watch", *command[5:], wait=False)))
        stack.enter_context(Sensors(heard, groups))
        after(heard, "living_room", 0, 3, none_silent)
        write_config(tmp_path, groups | {"hall": groups["living_room"]}, account)
        for part in parts:
            part.wait_for_log("1 of 2 groups keep their state")
            assert "conflict" not in part.log
    assert len(parts) == 1 + len(groups["living_room"]["sensors"])
