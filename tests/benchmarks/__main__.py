"""`make bench`: measures the product as it is deployed, and prints medians and ratios.

Name suites to run only those. Run it alone on the machine.
"""

import argparse
import os
import platform
import shutil
import sys
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import django
import psutil

from config.installation.data_folder import DataFolder
from config.services.embedded import own_services
from tests.support.installation import PROJECT, Installation

SUITES = ("release", "ingest", "reads", "renewals", "importing", "voiding", "books", "archive")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=SUITES, help=", ".join(SUITES))
    parser.add_argument("--seconds", type=int, default=8, help="the length of each run of load")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument(
        "--scale", type=float, default=1, help="shrinks the large data sets, for a quick look"
    )
    options = parser.parse_args()
    if not shutil.which("wrk"):
        sys.exit("The benchmarks need wrk: `apt-get install wrk`, or `brew install wrk`.")

    with ExitStack() as stack:
        installation = stack.enter_context(
            Installation(PYTHONPATH=str(PROJECT), WEB_WORKERS="", SWEEP_SECONDS="")
        )
        for name in ("DATABASE_URL", "REDIS_URL"):
            os.environ.pop(name, None)
        os.environ.update(METERBOOK_HOME=str(installation.home), DJANGO_SETTINGS_MODULE="config.settings")
        stack.enter_context(own_services(DataFolder(Path(installation.home))))
        installation.run("migrate")
        django.setup()
        memory = psutil.virtual_memory().total >> 30
        print(
            f"{os.cpu_count()} cores, {memory} GiB, {platform.machine()}, Python {platform.python_version()}"
        )
        for suite in options.suites:
            print(f"\n## {suite}", flush=True)
            import_module(f"tests.benchmarks.{suite}").measure(installation, options)


main()
