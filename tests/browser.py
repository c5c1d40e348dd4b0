"""A real browser, for the tests of pages."""

import os
import shutil
from contextlib import contextmanager

import pytest

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)

needs_a_browser = pytest.mark.skipif(
    not BROWSER and not os.environ.get("CI"),
    reason="Chromium isn't installed, so no page is tried in a browser",
)


@contextmanager
def new_page():
    from playwright.sync_api import sync_playwright

    # Chromium has an allocator of its own, which one that is preloaded would disturb.
    env = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER, env=env).new_page()
        page.set_default_timeout(180_000)
        yield page
