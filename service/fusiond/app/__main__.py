"""The app's entry point. Every address is an argument, so that it can run outside a container."""

import argparse
import os
import signal
from pathlib import Path

from fusiond.app import ingress
from fusiond.app.runner import Runner
from fusiond.app.supervisor import Supervisor
from fusiond.config.schema import address


def main() -> None:
    parser = argparse.ArgumentParser("python -m fusiond.app", description=__doc__)
    parser.add_argument(
        "--supervisor", required=True, help="its URL; the token is read from SUPERVISOR_TOKEN"
    )
    parser.add_argument(
        "--config", required=True, type=Path, help="the configuration, written if it is absent"
    )
    parser.add_argument(
        "--data", required=True, type=Path, help="the folder that has options.json, and lasts"
    )
    parser.add_argument("--listen", required=True, type=address, help="HOST:PORT for ingress")
    parser.add_argument("--peer", required=True, help="the one IP address whose requests are answered")
    arguments = parser.parse_args()
    supervisor = Supervisor(arguments.supervisor, os.environ.get("SUPERVISOR_TOKEN", ""))
    runner = Runner(supervisor, arguments.config, arguments.data)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: runner.stop())
    with ingress.serving(arguments.listen, arguments.peer, runner):
        runner.run()


if __name__ == "__main__":
    main()
