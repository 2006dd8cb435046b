import io

import pytest
from django.core.management import CommandError, call_command


@pytest.fixture
def sub(shop, request):
    made = shop.subscribe(meter={"quantities": "DECIMAL", **getattr(request, "param", {})})
    shop.advance_to("2027-03-20")
    return made


@pytest.fixture
def run(sub, tmp_path):
    """Imports text or bytes, and gives the output's lines and whether it failed."""

    def run_import(content, *options, encoding="utf-8"):
        path, output = tmp_path / "usage", io.StringIO()
        path.write_bytes(
            content.replace("@", sub.id).encode(encoding) if isinstance(content, str) else content
        )
        try:
            call_command("usage", "import", str(path), "--store", sub.shop.id, *options, stdout=output)
        except CommandError as error:
            return [*output.getvalue().splitlines(), f"failed: {error}"]
        return output.getvalue().splitlines()

    return run_import
