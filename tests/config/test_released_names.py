"""A program that imports from a release must still import, and still call what it imported."""

import ast
import json
import subprocess
import sys
from importlib import import_module

import pytest

from catalog.foundation.old_names.methods import keep_old_method
from catalog.foundation.old_names.moved import MOVED
from config.celery import app
from tests.config.names import look_up, parameters, source_files
from tests.support.installation import PROJECT

RELEASED = sorted(PROJECT.glob("tests/config/releases/*/names.json"))
TASKS = {
    "billing.tasks.bill_store",
    "billing.tasks.send_emails",
    "billing.tasks.sweep_billing",
    "billing.tasks.sweep_emails",
    "catalog.stores.tasks.forget_what_has_expired",
    "subscriptions.webhooks.tasks.deliver_webhooks",
    "subscriptions.webhooks.tasks.sweep_webhooks",
    "usage.tasks.import_uploads",
}


def still_takes(old, new):
    """Whether every call that fitted the parameters `old` fits `new`."""

    def split(written):
        star = next((at for at, name in enumerate(written) if name.startswith("*")), len(written))
        return [name.rstrip("=") for name in written[:star]], set(written) - {"*"}

    (old_order, old_names), (new_order, new_names) = split(old), split(new)
    kept = all(name in new_names or f"{name}=" in new_names for name in old_names)
    optional = all(name.endswith("=") or name.startswith("*") for name in new_names - old_names)
    return new_order[: len(old_order)] == old_order and kept and optional


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a b= * c=", True),
        ("a= b= d= * c= e=", True),
        ("b= a * c=", False),
        ("a b * c=", False),
        ("a b= * c= e", False),
        ("a b=", False),
        ("a * b= c=", False),
    ],
)
def test_what_counts_as_the_same_parameters(new, fits):
    assert still_takes(["a", "b=", "*", "c="], new.split()) is fits


@pytest.mark.filterwarnings("ignore:.* has moved to ")
@pytest.mark.parametrize("names", RELEASED, ids=lambda path: path.parent.name)
def test_every_released_name_imports_with_its_parameters(names):
    changed = []
    for module, released in json.loads(names.read_text()).items():
        for name, old in released.items():
            new = parameters(look_up(import_module(module), name))
            # A class that inherits from a Protocol shows that one's parameters until it is first called.
            if (old, new) == (["*args", "**kwargs"], []):
                continue
            if old is not None and (new is None or not still_takes(old, new)):
                changed.append(f"{module}.{name}: {old} became {new}")
    assert not changed, "\n".join(changed)


def test_an_old_path_warns_its_caller_and_gives_the_very_same_object():
    from billing.invoicing.periods import advance_period
    from billing.payments.settling import mark_paid

    with pytest.warns(DeprecationWarning, match="has moved to") as caught:
        from billing.outcomes import advance_period as old_advance, mark_paid as old_mark  # noqa: I001

    assert (old_advance, old_mark) == (advance_period, mark_paid)
    assert {warning.filename for warning in caught} == {__file__}
    assert "billing.outcomes.advance_period has moved to billing.invoicing.periods" in [
        str(warning.message) for warning in caught
    ]


def run_script(*lines):
    """Runs the lines at the top level of a script, in a fresh interpreter."""
    done = subprocess.run([sys.executable, "-"], input="\n".join(lines), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return done


def test_every_released_name_imports_at_the_top_level_of_a_script():
    imports = {
        f"from {module} import {name}"
        for names in RELEASED
        for module, released in json.loads(names.read_text()).items()
        for name in released
        if "." not in name and "-" not in module
    }
    first = "from billing.models.payments import StripeAccount"
    done = run_script("import django", "django.setup()", first, *sorted(imports))
    assert (
        "<stdin>:3: DeprecationWarning: billing.models.payments.StripeAccount has moved to billing.models.gateways"
        in done.stderr
    )


@pytest.mark.parametrize(
    ("statement", "new_place"),
    [
        ("from catalog.stores import times; times.EARLIEST", "catalog.foundation.formats.times"),
        ("from subscriptions.places import *; country_code", "catalog.foundation.formats.places"),
    ],
)
def test_an_old_path_can_be_a_programs_first_import(statement, new_place):
    assert f"has moved to {new_place}\n" in run_script(statement).stderr


def test_a_renamed_method_can_still_be_called_and_overridden():
    class Page:
        def title(self):
            return "page"

        def render(self):
            return f"<{self.title()}>"

    keep_old_method(Page, "heading", "title")

    class Ours(Page):
        def title(self):
            return "ours"

    with pytest.warns(DeprecationWarning, match=r"Theirs\.heading has moved to Theirs\.title"):

        class Theirs(Ours):
            def heading(self):
                return f"{super().heading()} and theirs"

    with pytest.warns(DeprecationWarning, match="heading has moved to"):
        seen = (Page().heading(), Ours().heading(), Theirs().render())
    assert seen == ("page", "ours", "<ours and theirs>")


def test_the_project_itself_uses_no_old_path():
    used = {
        path
        for _, file in source_files(PROJECT)
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        for path in (node.module, f"{node.module}.{alias.name}", f"{node.module}:{alias.name}")
    }
    assert used & MOVED.keys() == set()


def test_tasks_keep_their_names():
    app.loader.import_default_modules()
    assert TASKS - app.tasks.keys() == set()
