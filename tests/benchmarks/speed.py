"""Speed and size beside the peers: python -m tests.benchmarks.speed [PART ...]"""

import argparse
import os
from importlib import import_module

PARTS = {
    "on-time": ("engine_speed", "on_time"),
    "lossy": ("engine_speed", "lossy"),
    "one-group": ("engine_speed", "one_group"),
    "table": ("engine_speed", "table"),
    "gap": ("engine_speed", "gap"),
    "learning": ("engine_speed", "learning"),
    "release": ("release", "main"),
    "scaling": ("engine_speed", "scaling"),
    "many-sensors": ("engine_speed", "many_sensors"),
    "tags": ("tags", "main"),
    "daemon": ("daemon", "main"),
    "latency": ("latency", "main"),
    "footprint": ("footprint", "main"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default: all")
    parts = parser.parse_args().parts or PARTS
    if unknown := [part for part in parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose among {', '.join(PARTS)}")
    # As the command does, and before numpy is imported. It holds for the peers too.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for part in parts:
        module, function = PARTS[part]
        getattr(import_module(f"tests.benchmarks.{module}"), function)()


if __name__ == "__main__":
    main()
