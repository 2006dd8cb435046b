"""A command loads only what it uses."""

import json
import os
import subprocess
import sys

SLOW_TO_LOAD = {
    "billing.admin",
    "billing.invoicing",
    "celery",
    "facturx",
    "openpyxl",
    "PIL",
    "pyarrow",
    "redis",
    "stripe",
    "typst",
}


def modules_after(statements):
    script = f"{statements}\nimport json, sys; print(json.dumps(list(sys.modules)))"
    done = subprocess.run([sys.executable, "-c", script], env=os.environ, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(json.loads(done.stdout.splitlines()[-1]))


def test_creating_a_store_loads_nothing_that_is_slow(site):
    loaded = modules_after(
        "import sys, config.cli; sys.argv[1:] = ['store', 'create', 'A']; config.cli.main()"
    )
    assert "catalog.stores.tokens" in loaded
    assert loaded & SLOW_TO_LOAD == set()


def test_a_program_that_imports_a_task_gets_the_configured_celery_app():
    assert "config.celery" in modules_after("import django; django.setup(); import usage.tasks")
