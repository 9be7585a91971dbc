"""The manual's recipes for The Things Stack and for systemd's credentials, with the files that they name."""

import os
import re
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest
import yaml

from tests.daemon.rigs import Running, after, stated
from tests.services import Listener, Mosquitto, free_port, program, write_config

ROOT = Path(__file__).parents[2]
DYNAMIC_USER = 61184  # the first id that systemd gives out

# The interpreter and the code may lie where only root can read, so they are loaded before the user changes.
CHECK_AS_ANOTHER_USER = f"""
import os, sys
from fusiond.config.load import load_config
from fusiond.daemon.mqtt import client_aiomqtt, connection
from fusiond.errors import InputError
broker = load_config(sys.argv[1]).broker
import encodings.utf_8_sig
os.setgroups([]); os.setgid({DYNAMIC_USER}); os.setuid({DYNAMIC_USER})
try:
    connection.check(broker)
except InputError as error:
    print(error)
"""


def example(page, word):
    """The page's YAML example that has this word in it."""
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    (found,) = [block for block in blocks if word in block]
    return yaml.safe_load(found)


def make_certificate(folder, name):
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
    subject = ["-subj", "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1"]
    command = [program("openssl"), "req", "-x509", *key, *subject, "-out", f"{name}.pem"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def test_uplinks_cross_the_bridge_from_the_things_stack_and_give_estimates(tmp_path):
    """A Mosquitto plays The Things Stack, with TLS, an API key, QoS 0, and uplinks that can only be read."""
    make_certificate(tmp_path, "stack")
    for options, user in ((["-c"], "app@ttn"), ([], "network")):
        command = [program("mosquitto_passwd"), *options, "-b", tmp_path / "keys", user, "API_KEY"]
        subprocess.run(command, check=True)
    (tmp_path / "acl").write_text("user app@ttn\ntopic read v3/app@ttn/#\nuser network\ntopic v3/#\n")
    secure = free_port()
    limits = (
        f"password_file {tmp_path}/keys\nacl_file {tmp_path}/acl\nretain_available false\nlog_type all\n"
        f"listener {secure} 127.0.0.1\nmax_qos 0\ncertfile {tmp_path}/stack.pem\nkeyfile {tmp_path}/stack.key"
    )
    bridge = (ROOT / "deploy/mosquitto/the-things-stack.conf").read_text()
    bridge = re.sub(r"(?m)^address .*", f"address 127.0.0.1:{secure}", bridge)
    bridge = re.sub(r"(?m)^bridge_cafile .*", f"bridge_cafile {tmp_path}/stack.pem", bridge)
    ((name, group),) = example("devices.md", "app@ttn")["groups"].items()
    with (
        Mosquitto(tmp_path, limits) as stack,
        Mosquitto(tmp_path, f"allow_anonymous true\n{bridge}") as local,
        Listener(stack.port, "v3/none", username="network", password="API_KEY") as network,
        Listener(local.port) as heard,
        Running(write_config(tmp_path, {name: group | {"period": 0.2}}, local.url)),
    ):
        stack.wait_for_log("Sending SUBACK", 2)
        for sensor in group["sensors"].values():
            stamp = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%f000Z")
            uplink = {"received_at": stamp, "uplink_message": {"decoded_payload": {"temp": 21.4}}}
            network.publish(sensor["topic"], uplink)
        assert after(heard, name, 0)[0]["value"] == pytest.approx(21.4)
    assert not re.search("New bridge|Denied", stack.log)  # its real server refuses a bridge's protocol level


def test_a_private_file_is_unreadable_to_a_dynamic_user_until_it_is_passed_as_a_credential(tmp_path):
    """systemd is not run. The test makes the copies that the drop-in asks for, and changes its user."""
    if sys.platform != "linux" or os.geteuid():
        pytest.skip("only root on Linux can become another user")
    etc, copies = tmp_path / "etc", tmp_path / "copies"
    (private := etc / "credentials").mkdir(0o700, parents=True)
    copies.mkdir()
    make_certificate(private, "client")
    (private / "client.pem").rename(etc / "client.pem")
    (private / "password").write_text("secret")
    drop_in = (ROOT / "deploy/systemd/credentials.conf").read_text()
    for name, source in re.findall(r"(?m)^LoadCredential=(.*):/etc/fusiond/(.*)", drop_in):
        (copies / name).write_bytes((etc / source).read_bytes())
        (copies / name).chmod(0o400)
        os.chown(copies / name, DYNAMIC_USER, DYNAMIC_USER)
    for path in (tmp_path, etc, copies, etc / "client.pem"):
        path.chmod(0o755)
    # The folders above are root's own, so the paths start from the working directory.
    broker = yaml.safe_dump(example("operations.md", "CREDENTIALS_DIRECTORY")["broker"])
    broker = yaml.safe_load(broker.replace("/etc/fusiond", "/proc/self/cwd/etc"))
    command = [sys.executable, "-c", CHECK_AS_ANOTHER_USER, write_config(tmp_path, {"g": stated()}, broker)]

    def complaint(**variables):
        env = {key: value for key, value in os.environ.items() if key != "CREDENTIALS_DIRECTORY"}
        return subprocess.check_output(command, cwd=tmp_path, env=env | variables, text=True)

    assert re.match(r"broker.password_file: cannot read .* Permission denied.* LoadCredential=", complaint())
    assert complaint(CREDENTIALS_DIRECTORY="/proc/self/cwd/copies") == ""


def test_systemd_accepts_the_unit_with_the_drop_in(tmp_path):
    (tmp_path / "fusiond.service.d").mkdir()
    for source, target in (("fusiond.service", "."), ("credentials.conf", "fusiond.service.d")):
        (tmp_path / target / source).write_text((ROOT / "deploy/systemd" / source).read_text())
    command = [program("systemd-analyze"), "verify", "--recursive-errors=no", tmp_path / "fusiond.service"]
    result = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}
    )
    assert result.returncode == 0, result.stderr
    assert "credentials.conf" in result.stdout  # it was loaded
    assert not re.search(r"credentials\.conf:\d", result.stderr)  # and no line was ignored
