"""Passwords, TLS and WebSockets, against Mosquitto and the embedded broker."""

import asyncio
import subprocess

import pytest

from fusiond.config.schema import Broker, Embedded
from fusiond.daemon.mqtt import embedded
from fusiond.daemon.mqtt.connection import connect
from fusiond.errors import InputError, RunError
from tests.daemon.rigs import stated
from tests.services import Daemon, Mosquitto, free_port, program, run_fusiond, write_config

SECRET = "correct-horse"


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    """Two authorities. The first has signed a certificate for 127.0.0.1, and one for a client."""
    folder = tmp_path_factory.mktemp("pki")

    def make(name, *options):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
        command = [program("openssl"), "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.pem"]
        subprocess.run([*command, *options], cwd=folder, check=True, capture_output=True)

    for authority in ("ca", "stranger"):
        make(authority, "-addext", "keyUsage=keyCertSign")
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    make("server", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    make("client", *signed)
    return folder


def tls(pki):
    return f"cafile {pki}/ca.pem\ncertfile {pki}/server.pem\nkeyfile {pki}/server.key"


@pytest.fixture
def secure(tmp_path, pki):
    with Mosquitto(tmp_path, f"{tls(pki)}\nallow_anonymous true") as broker:
        yield broker


@pytest.fixture
def guarded(tmp_path):
    file = tmp_path / "passwords"
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", file, "me", SECRET], check=True)
    with Mosquitto(tmp_path, f"password_file {file}") as broker:
        yield broker


async def round_trip(url, **keys):
    """Enough at once that TLS records and WebSocket frames hold several packets."""
    sent = [b"%d" % i for i in range(600)]
    async with connect(Broker.model_validate({"url": url, **keys})) as client, asyncio.timeout(30):
        await client.subscribe(["t"])
        for payload in sent:
            await client.publish("t", payload)
        async for _, payload, _ in client.messages():
            assert payload == sent.pop(0)
            if not sent:
                break


def echo(url, **keys):
    asyncio.run(round_trip(url, **keys))


def test_a_client_certificate_is_presented_and_its_absence_explained(tmp_path, pki, library):
    with Mosquitto(tmp_path, f"{tls(pki)}\nrequire_certificate true\nallow_anonymous true") as broker:
        url, keys = f"mqtts://127.0.0.1:{broker.port}", {"client": library, "ca_file": pki / "ca.pem"}
        echo(url, **keys, cert_file=pki / "client.pem", key_file=pki / "client.key")
        with pytest.raises(RunError, match="client certificate"):
            echo(url, **keys)


@pytest.mark.parametrize(("host", "authority"), [("127.0.0.1", "stranger"), ("localhost", "ca")])
def test_an_unknown_authority_or_a_wrong_host_name_is_not_trusted(secure, pki, library, host, authority):
    with pytest.raises(RunError, match=r"its certificate is not trusted .* broker\.ca_file"):
        echo(f"mqtts://{host}:{secure.port}", client=library, ca_file=pki / f"{authority}.pem")


def test_an_authority_made_by_mosquittos_recipe_is_trusted_for_its_own_host_only(tmp_path):
    """No key usage, no alternative name, and a version 1 certificate, which Python 3.13 would refuse."""
    for step in (
        "req -new -x509 -days 9 -extensions v3_ca -nodes -keyout ca.key -out ca.pem -subj /CN=home",
        "req -new -nodes -keyout server.key -out server.csr -subj /CN=localhost",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -CAcreateserial -out server.pem -days 9",
    ):
        subprocess.run([program("openssl"), *step.split()], cwd=tmp_path, check=True, capture_output=True)
    with Mosquitto(tmp_path, f"{tls(tmp_path)}\nallow_anonymous true") as broker:
        echo(f"mqtts://localhost:{broker.port}", ca_file=tmp_path / "ca.pem")
        with pytest.raises(RunError, match="not trusted"):
            echo(f"mqtts://127.0.0.1:{broker.port}", ca_file=tmp_path / "ca.pem")


def test_plain_mqtt_to_a_tls_port_suggests_tls(secure, library):
    with pytest.raises(RunError, match="needs TLS"):
        echo(secure.url, client=library)


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_websockets_carry_messages(tmp_path, pki, scheme):
    port = free_port()
    listener = f"listener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4"
    settings = f"allow_anonymous true\n{listener}\n{tls(pki) if scheme == 'wss' else ''}"
    with Mosquitto(tmp_path, settings) as broker:
        broker.wait_for_log("running")
        echo(f"{scheme}://127.0.0.1:{port}", ca_file=pki / "ca.pem" if scheme == "wss" else None)


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_wrong_password_is_named_as_the_cause(guarded, library, protocol):
    with pytest.raises(RunError, match="refused the user name or password"):
        echo(guarded.url, client=library, protocol=protocol, username="me", password="wrong")


def test_a_mended_password_file_is_picked_up_and_no_password_is_ever_shown(tmp_path, guarded):
    file = tmp_path / "password"
    file.write_text("wrong-horse\n")
    config = write_config(
        tmp_path, {"g": stated()}, {"url": guarded.url, "username": "me", "password_file": "password"}
    )
    with Daemon(config, wait=False) as daemon:
        daemon.wait_for_log("refused the user name or password")
        file.write_text(f"{SECRET}\r\n")
        daemon.ready()
        shown = daemon.log + daemon.get("/metrics")[1] + daemon.get("/live.json")[1]
    assert "horse" not in shown


def test_a_password_comes_from_the_environment(tmp_path, guarded):
    config = write_config(
        tmp_path, {"g": stated()}, {"url": guarded.url, "username": "me", "password": "${PW}"}
    )
    with Daemon(config, env={"PW": SECRET}) as daemon:
        assert daemon.metric("fusiond_broker_connected") == 1


@pytest.mark.parametrize("key", ["ca_file", "cert_file", "password_file"])
def test_a_missing_file_is_named(tmp_path, key):
    with pytest.raises(InputError, match=f"broker.{key}: cannot .*absent: No such file"):
        echo(f"mqtts://127.0.0.1:{free_port()}", username="me", **{key: tmp_path / "absent"})


def test_the_embedded_broker_stays_on_loopback_without_credentials_or_consent(tmp_path):
    listen = f"0.0.0.0:{free_port()}"
    result = run_fusiond("run", write_config(tmp_path, {"g": stated()}, embedded={"listen": listen}))
    assert result.returncode == 2
    assert "embedded.listen is beyond loopback" in result.stderr
    embedded.check(Embedded(listen=listen, allow_anonymous=True))
    embedded.check(Embedded(listen=listen, username="me", password=SECRET))
    with pytest.raises(InputError, match="needs a `password`"):
        embedded.check(Embedded(listen=listen, username="me", password=""))


def test_the_embedded_broker_admits_only_its_account():
    listen = f"127.0.0.1:{free_port()}"

    async def scenario():
        async with embedded.serve(Embedded(listen=listen, username="me", password=SECRET)):
            await round_trip(listen, username="me", password=SECRET)
            for wrong in ({}, {"username": "me", "password": "x"}, {"username": "you", "password": SECRET}):
                with pytest.raises(RunError, match="password"):
                    await round_trip(listen, **wrong)

    asyncio.run(scenario())
