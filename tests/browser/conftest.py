import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
]


@pytest.fixture
def open_page(site, monkeypatch):
    """Opens pages in Chromium. None may log an error, or ask any other host for anything."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no `chromium` on the PATH")
    # Playwright runs an event loop in this thread, which Django would take for async code.
    monkeypatch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "true")
    problems = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)

        def open_one(url, width=1280):
            page = browser.new_page(viewport={"width": width, "height": 900})
            page.on(
                "console",
                lambda message: message.type == "error" and problems.append(f"{page.url}: {message.text}"),
            )
            page.on("pageerror", lambda error: problems.append(f"{page.url}: {error}"))
            page.on(
                "request",
                lambda request: (
                    request.url.startswith((site, "data:", "blob:")) or problems.append(request.url)
                ),
            )
            page.goto(url)
            return page

        yield open_one
        browser.close()
    assert problems == []
