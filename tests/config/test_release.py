"""What a release promises to later ones, and what production needs."""

import hashlib
import json
import logging
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest
import requests

from catalog.stores.api.parsing import convert, parse_json
from config.api_reference.openapi import document, operations
from config.monitoring.logs import JsonFormatter
from tests.support.installation import PROJECT, Installation
from tests.support.receivers import LoopbackServer
from tests.support.shop import Shop, Sub

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())


def fields(schema, components, path="", seen=()):
    """Every field and allowed value under a schema, as text."""
    if name := schema.get("$ref", "").rpartition("/")[2]:
        yield from () if name in seen else fields(components[name], components, path, (*seen, name))
    for inner in (
        *schema.get("anyOf", ()),
        *(schema[key] for key in ("items", "additionalProperties") if isinstance(schema.get(key), dict)),
    ):
        yield from fields(inner, components, path, seen)
    yield from (
        f"{path}={value}" for value in schema.get("enum", [schema["const"]] if "const" in schema else ())
    )
    for key, inner in schema.get("properties", {}).items():
        yield f"{path}.{key}"
        if key in schema.get("required", ()):
            yield f"{path}.{key} is required"
        yield from fields(inner, components, f"{path}.{key}", seen)


def surface(openapi):
    """What callers may rely on, and what they must send."""
    offered, components = set(), openapi["components"]["schemas"]
    for path, methods in openapi["paths"].items():
        for method, operation in methods.items():
            route = f"{method} {path}"
            offered |= {
                f"{route} takes ?{p['name']}{' is required' * p['required']}" for p in operation["parameters"]
            }
            offered |= {f"{route} takes ?{p['name']}" for p in operation["parameters"]}
            for part, body in {"takes": operation.get("requestBody", {}), **operation["responses"]}.items():
                offered.add(f"{route} {part}")
                for content in body.get("content", {}).values():
                    offered |= set(fields(content["schema"], components, f"{route} {part} "))
    demanded = {each for each in offered if " takes " in each and each.endswith(" is required")}
    return offered - demanded, demanded


def breaks(released, current):
    (offered, demanded), (now_offered, now_demanded) = surface(released), surface(current)
    objects = {re.sub(r" ?[.?]\w+$", "", each) for each in offered if not each.endswith(" is required")}
    on_known_objects = {
        each for each in now_demanded - demanded if re.sub(r" ?[.?]\w+ is required", "", each) in objects
    }
    return sorted((offered - now_offered) | on_known_objects)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_no_released_route_or_field_has_gone(release):
    assert breaks(json.loads((release / "openapi.json").read_text()), document()) == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_no_released_migration_has_been_edited(release):
    digests = dict(line.split()[::-1] for line in (release / "migrations.sha256").read_text().splitlines())
    assert {path: hashlib.sha256((PROJECT / path).read_bytes()).hexdigest() for path in digests} == digests


def test_that_check_notices_a_lost_route_a_lost_field_and_a_new_demand():
    changed = json.loads(json.dumps(document()))
    del changed["paths"]["/v1/usage"]
    del changed["components"]["schemas"]["CurrentPeriod"]["properties"]["usageAmount"]
    changed["components"]["schemas"]["LimitsRequest"]["required"] = ["spendCap"]
    found = " | ".join(breaks(document(), changed))
    assert [
        words in found
        for words in ("post /v1/usage 202", "currentPeriod.usageAmount", "spendCap is required")
    ] == [True] * 3


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.ci
def test_a_releases_data_restores_migrates_and_verifies(release):
    with Installation() as installation:
        installation.run("restore", release / "demo.zip")
        output = installation.run("verify").stdout
    undated = re.match(r"(\d+) of \1 invoices came before terms were dated", output)
    assert bool(undated) == (release.name == "0.1.0")
    customers = {"0.1.0": 5, "0.2.0": 6}[release.name]
    assert output.endswith(f"Checked {customers} customers in 1 store: 0 differences.\n")


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)
@pytest.mark.ci
def test_a_releases_subscriptions_go_on_as_the_auditor_expects(release):
    """`test_upgrade.py` has the first release's, amount by amount."""
    known = json.loads((release / "midlife.json").read_text())
    with Installation() as installation:
        installation.run("restore", release / "midlife.zip")
        installation.web()
        shop = Shop(installation.site, known["store"], known["token"])
        shop.advance_to("2027-08-01")
        scheduled, trial = (Sub(shop, *known["subscriptions"][name]) for name in ("scheduled", "trial"))
        assert (scheduled.charges[-1], trial.charges) == (8040, [2300])
        assert installation.run("verify").stdout.endswith(": 0 differences.\n")


def test_every_route_has_examples_that_fit_its_types(site):
    served = requests.get(f"{site}/openapi.json").json()
    for path, method, _, endpoint in operations():
        operation = served["paths"][path][method]
        assert operation["summary"], path
        if endpoint.body:
            convert(
                parse_json(
                    json.dumps(operation["requestBody"]["content"]["application/json"]["example"]).encode()
                ),
                endpoint.body,
            )
        if answer := operation["responses"][str(endpoint.status)]["content"].get("application/json"):
            assert answer["example"] is not None, path


@pytest.mark.ci
def test_the_deploy_check_is_clean_behind_an_https_proxy():
    with Installation(PUBLIC_URL="https://billing.example.com") as installation:
        assert (
            "no issues (0 silenced)"
            in installation.run("check", "--deploy", "--fail-level", "WARNING").stdout
        )


def test_logs_are_json_and_hold_no_secret():
    message = "sk_live_abc whsec_abc /pay/invoices/inv_1.abc /portal/shp_1/enter/cus_1.abc postgresql://me:abc@host/db"
    entry = json.loads(JsonFormatter().format(logging.makeLogRecord({"msg": message})))
    assert (
        entry["message"]
        == "sk_live_*** whsec_*** /pay/invoices/*** /portal/shp_1/enter/*** postgresql://me:***@host/db"
    )


class LossyProxy(LoopbackServer):
    """Passes every request on, but loses the first answer and turns the second into a 503."""

    def __init__(self, site):
        super().__init__()
        self.site, self.count = site, 0

    def answer(self, request):
        self.count += 1
        real = requests.post(
            self.site + request.path,
            request.body,
            headers={"Authorization": request.headers["Authorization"]},
        )
        if self.count > 1:
            request.send_response(503 if self.count == 2 else real.status_code)
            request.end_headers()
            request.wfile.write(real.content)


def report_in_python(arguments, folder):
    reporter = runpy.run_path(PROJECT / "docs/examples/reporter.py")["Reporter"](*arguments)
    for _ in range(250):
        reporter.record("units", 2)
    reporter.flush()


def report_in_typescript(arguments, folder):
    assert shutil.which("npx"), "this test needs Node.js"
    options = (
        "--strict",
        "--target",
        "es2022",
        "--module",
        "commonjs",
        "--outDir",
        folder,
        PROJECT / "docs/examples/reporter.ts",
    )
    subprocess.run(["npx", "--yes", "--package", "typescript@5", "tsc", *options], cwd=folder, check=True)
    script = (
        f"const r = new (require('./reporter').Reporter)(...{json.dumps(arguments)}); for (let i = 0; "
        "i < 250; i++) r.record('units', 2); r.flush()"
    )
    subprocess.run(["node", "-e", script], cwd=folder, check=True)


@pytest.mark.parametrize(
    "report", [report_in_python, pytest.param(report_in_typescript, marks=pytest.mark.ci)]
)
def test_the_example_reporters_survive_lost_answers(open_shop, tmp_path, report):
    shop = open_shop(on=None)
    sub = shop.subscribe()
    with LossyProxy(shop.site) as proxy:
        report([proxy.url, shop.id, shop.token, sub.id], tmp_path)
    assert (sub.quantity, proxy.count) == (500, 5)
