"""The manifests, on a real API server with its controllers. There is no kubelet: the test plays that part."""

import ipaddress
import json
import random
import re
import subprocess
import urllib.parse
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from tests.daemon.rigs import Sensors, after, stated
from tests.services import FUSIOND, Listener, Mosquitto, Process, fetch, free_port, program, wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"
PODS = {"fusiond-0", "fusiond-1", "fusiond-standby-0", "fusiond-standby-1", "nats-0", "nats-1", "nats-2"}
PASSWORD = "1 not a number"


class Cluster:
    def __init__(self, folder):
        self.folder, self.access = folder, folder / "kubeconfig"
        self._kubectl = [program("kubectl"), f"--kubeconfig={self.access}", f"--cache-dir={folder}/cache"]

    def start(self, stack):
        folder, (store, peers, api) = self.folder, (free_port() for _ in range(3))
        store, peers = f"http://127.0.0.1:{store}", f"http://127.0.0.1:{peers}"
        key, tokens = folder / "accounts.key", folder / "tokens.csv"
        subprocess.run([program("openssl"), "genrsa", "-out", key], check=True, capture_output=True)
        tokens.write_text("token,tester,1,system:masters\n")
        server = {"server": f"https://127.0.0.1:{api}", "certificate-authority": f"{folder}/apiserver.crt"}
        access = {
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": "token"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        self.access.write_text(json.dumps(access))

        def run(name, arguments):
            process = Process([program(name), *arguments.split()], folder, name).start()
            stack.callback(process.kill)
            return process

        run(
            "etcd",
            f"--data-dir={folder}/etcd --unsafe-no-fsync --listen-client-urls={store} "
            f"--advertise-client-urls={store} --listen-peer-urls={peers} "
            f"--initial-advertise-peer-urls={peers} --initial-cluster=default={peers}",
        )
        run(
            "kube-apiserver",
            f"--etcd-servers={store} --cert-dir={folder} --bind-address=127.0.0.1 --secure-port={api} "
            f"--advertise-address=127.0.0.1 --endpoint-reconciler-type=none --token-auth-file={tokens} "
            f"--service-account-key-file={key} --service-account-signing-key-file={key} "
            "--service-account-issuer=test --service-cluster-ip-range=10.0.0.0/24",
        ).wait_until(lambda: self.ask("get", "namespace", "default", check=False), "the API server")
        run(
            "kube-controller-manager",
            f"--kubeconfig={self.access} --secure-port=0 --leader-elect=false "
            "--controllers=statefulset,serviceaccount",
        )
        wait_for(lambda: self.ask("get", "serviceaccount", "default", check=False), "the controllers")

    def ask(self, *arguments, check=True):
        result = subprocess.run([*self._kubectl, *map(str, arguments)], capture_output=True, text=True)
        assert not check or result.returncode == 0, result.stderr
        return result.stdout

    def get(self, *what):
        return json.loads(self.ask("get", *what, "--output=json"))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("kubernetes"))
    with ExitStack() as stack:
        cluster.start(stack)
        cluster.ask("label", "namespace", "default", "pod-security.kubernetes.io/enforce=restricted")
        cluster.ask("create", "secret", "generic", "fusiond", f"--from-literal=password={PASSWORD}")
        cluster.ask("create", "configmap", "nats", f"--from-file={DEPLOY}/nats/node.conf")
        cluster.ask("apply", "--validate=strict", "--warnings-as-errors", "-f", DEPLOY / "kubernetes")
        wait_for(lambda: len(cluster.get("pods")["items"]) == len(PODS), lambda: cluster.ask("get", "events"))
        yield cluster


def launch(pod):
    """The container's arguments and environment, as a kubelet would expand them."""
    (container,) = pod["spec"]["containers"]
    values = {}

    def expand(text):
        return re.sub(r"\$\((\w+)\)", lambda found: values[found[1]], text)

    for entry in container["env"]:
        match entry:
            case {"valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}:
                values[entry["name"]] = pod["metadata"]["name"]
            case {"valueFrom": {"fieldRef": {"fieldPath": label}}}:
                values[entry["name"]] = pod["metadata"]["labels"][label.split("'")[1]]
            case {"valueFrom": {"secretKeyRef": {"name": "fusiond", "key": "password"}}}:
                values[entry["name"]] = PASSWORD
            case _:
                values[entry["name"]] = expand(entry["value"])
    return [expand(argument) for argument in container["args"]], values


def test_the_external_service_leads_to_the_mqtt_port_of_every_broker_node_and_to_nothing_else(cluster):
    assert not cluster.ask("get", "service", "nats-external", check=False)  # only on request
    cluster.ask("apply", "--validate=strict", "--warnings-as-errors", "-f", DEPLOY / "kubernetes/external")
    service = cluster.get("service", "nats-external")["spec"]
    selector = ",".join(map("=".join, service["selector"].items()))
    pods = cluster.get("pods", f"--selector={selector}")["items"]
    assert {pod["metadata"]["name"] for pod in pods} == {name for name in PODS if name.startswith("nats")}
    (exposed,) = service["ports"]
    ports = {port["name"]: port["containerPort"] for port in pods[0]["spec"]["containers"][0]["ports"]}
    port = ports[exposed["targetPort"]]
    assert launch(pods[0])[1]["MQTT_LISTEN"] == f'"0.0.0.0:{port}"'
    rules = cluster.get("networkpolicy", "nats")["spec"]["ingress"]
    assert {"ports": [{"port": port, "protocol": "TCP"}]} in rules  # from anywhere
    assert all(ipaddress.ip_network(block).is_private for block in service["loadBalancerSourceRanges"])


def test_the_pods_are_admitted_and_their_commands_serve_groups_that_prometheus_watches(cluster, tmp_path):
    prometheus = Path(program("kube-apiserver")).with_name("prometheus")  # Debian's cannot discover pods
    if not prometheus.exists():
        pytest.skip("conda-forge's prometheus is not installed beside kube-apiserver")
    pods = {pod["metadata"]["name"]: pod for pod in cluster.get("pods")["items"]}
    assert pods.keys() == PODS
    check = [program("nats-server"), "-t", "-c", DEPLOY / "nats/node.conf"]
    subprocess.run(check, env=launch(pods["nats-1"])[1], check=True, capture_output=True)
    shards = {name: launch(pod)[0] for name, pod in sorted(pods.items()) if name.startswith("fusiond")}
    assert [(a[a.index("--shard") + 1], "--standby" in a) for a in shards.values()] == [
        *[("0/2", False), ("1/2", False)],
        *[("0/2", True), ("1/2", True)],
    ]
    for name in shards:
        assert all({"configMap", "secret"} & volume.keys() for volume in pods[name]["spec"]["volumes"])

    settings = yaml.safe_load(cluster.get("configmap", "fusiond")["data"]["fusiond.yaml"])
    (job,) = yaml.safe_load((DEPLOY / "prometheus/kubernetes.yml").read_text())["scrape_configs"]
    job["kubernetes_sd_configs"][0]["kubeconfig_file"] = str(cluster.access)
    scraping = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
    (tmp_path / "prometheus.yml").write_text(json.dumps(scraping))
    (rules,) = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
    alerts, address = {rule["alert"]: rule["expr"] for rule in rules["rules"]}, f"127.0.0.1:{free_port()}"

    def instances(query):
        status, text = fetch(f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': query})}")
        return status == 200 and {r["metric"].get("instance") for r in json.loads(text)["data"]["result"]}

    with ExitStack() as stack:
        broker, config = stack.enter_context(Mosquitto(tmp_path)), tmp_path / "fusiond.yaml"
        settings["broker"] = {"url": broker.url, "client_id": settings["broker"]["client_id"]}
        settings["groups"] |= (groups := {f"g{i}": stated(period=0.2) for i in range(6)})
        config.write_text(yaml.safe_dump(settings))
        running, network = {}, f"127.{random.SystemRandom().randrange(1, 250)}.0"
        for number, (name, arguments) in enumerate(shards.items(), 1):
            host = f"{network}.{number}"
            status = {"status": {"phase": "Running", "podIP": host, "podIPs": [{"ip": host}]}}
            cluster.ask(
                "patch", "pod", name, "--subresource=status", "--type=merge", "-p", json.dumps(status)
            )
            here = {"/etc/fusiond/fusiond.yaml": config, "0.0.0.0:9464": f"{host}:9464"}
            command = [*FUSIOND, *(here.get(argument, argument) for argument in arguments)]
            running[name] = stack.enter_context(Process(command, tmp_path, name))
        server = [prometheus, f"--config.file={tmp_path}/prometheus.yml"]
        server += [f"--storage.tsdb.path={tmp_path}/tsdb", f"--web.listen-address={address}"]
        stack.enter_context(Process(server, tmp_path, "prometheus"))
        heard = stack.enter_context(Listener(broker.port))
        stack.enter_context(Sensors(heard, groups))
        for name in groups:
            after(heard, name, 0)

        wait_for(lambda: instances("fusiond_broker_connected == 1") == shards.keys(), "every pod's scrape")
        for name in ("Down", "Absent", "ShardMissing", "StandbyActive", "EstimatesRefused", "Conflict"):
            wait_for(lambda name=name: instances(alerts[f"Fusiond{name}"]) == set(), f"{name} to be quiet")
        running["fusiond-1"].kill()
        wait_for(lambda: instances(alerts["FusiondDown"]) == {"fusiond-1"}, "FusiondDown")
        wait_for(lambda: instances(alerts["FusiondStandbyActive"]) == {"fusiond-standby-1"}, "the standby")
        assert not instances(alerts["FusiondShardMissing"])
        running["fusiond-standby-1"].kill()
        wait_for(lambda: instances(alerts["FusiondShardMissing"]), "FusiondShardMissing")
