import os
import shutil
import subprocess
import sys

import pytest

from libre_jax._studies.store import Store
from libre_jax._web.app import Pages, create_app

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)


@pytest.fixture
def client(tmp_path):
    return create_app(Pages(Store(tmp_path / "results.sqlite")), "secret").test_client()


def test_a_token_is_asked_for(client):
    assert [
        client.get(path).status_code for path in ("/", "/?token=guess", "/static/style.css")
    ] == [403] * 3
    assert client.get("/?token=secret").location == "/"
    assert client.get("/").status_code == 200


@pytest.mark.parametrize(
    "headers",
    [{"Host": "example.org"}, {"Origin": "http://localhost:9"}, {"Sec-Fetch-Site": "same-site"}],
)
def test_foreign_hosts_and_other_sites_are_refused_even_with_the_token(client, headers):
    assert client.get("/?token=secret", headers=headers).status_code == 403


def test_a_form_needs_its_own_token_and_explains_mistakes(client):
    client.get("/?token=secret")
    fields = {"classes": "9", "algorithms": "libre"}
    assert client.post("/new", data=fields).status_code == 403
    fields["form_token"] = client.application.jinja_env.globals["form_token"]
    answer = client.post("/new", data=fields)
    assert (answer.status_code, "classes are 1 to 8" in answer.text) == (400, True)
    answer = client.post("/new", data=fields | {"classes": "1", "alpha": "0,4"})
    assert (answer.status_code, "decimals with a point" in answer.text) == (400, True)
    assert client.get("/experiments/1").status_code == 404


@pytest.fixture
def address(tmp_path):
    words = [sys.executable, "-m", "libre_jax", "serve", "--port", "0"]
    with subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().split()[-1]
        finally:
            server.terminate()


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.skipif(
    not BROWSER and not os.environ.get("CI"),
    reason="Chromium isn't installed, so no page is tried in a browser",
)
def test_from_the_form_to_a_tasks_page_in_chromium(address, tmp_path):
    from playwright.sync_api import expect, sync_playwright

    title = "<script>alert('x')</script> & co"
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER).new_page()
        page.set_default_timeout(180_000)
        page.goto(address)
        page.get_by_role("link", name="New experiment").first.click()
        page.get_by_label("Title").fill(title)
        page.get_by_label("GKLS classes").fill("1")
        page.screenshot(path=tmp_path / "form.png", full_page=True)
        page.get_by_role("button", name="Create", exact=True).click()
        expect(page.locator("h1")).to_have_text(title)

        for action in ("Start", "Stop", "Start"):
            page.get_by_role("button", name=action).click()
        page.get_by_label("Workers").fill("2")
        page.get_by_role("button", name="Set workers").click()
        page.get_by_text("on 2 of 2 workers").wait_for()
        page.get_by_text("finished", exact=True).wait_for()
        expect(page.get_by_role("cell", name="151.92")).to_have_count(2)
        page.locator("img").scroll_into_view_if_needed()
        expect(page.locator("img")).not_to_have_js_property("naturalWidth", 0, timeout=60_000)
        page.screenshot(path=tmp_path / "experiment.png", full_page=True)

        page.get_by_role("link", name="libre alpha=0.4 on GKLS class 1").click()
        expect(page.locator("tbody tr")).to_have_count(100)
        expect(page.locator("tbody tr").first).to_contain_text("139")
        page.screenshot(path=tmp_path / "task.png")
        page.get_by_role("link", name="Experiments").click()
        page.screenshot(path=tmp_path / "index.png")
