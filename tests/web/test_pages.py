import os
import re
import subprocess
import sys
from contextlib import contextmanager

import pytest
from browser import needs_a_browser, new_page

from libre_jax import studies
from libre_jax._studies.store import Store
from libre_jax._web.app import Pages, create_app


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


@contextmanager
def served(folder, *options):
    words = [sys.executable, "-m", "libre_jax", "serve", "--port", "0", *options]
    with subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().split()[-1]
        finally:
            server.terminate()


@pytest.fixture
def address(tmp_path):
    with served(tmp_path) as found:
        yield found


@pytest.mark.slow
@pytest.mark.optimized
@needs_a_browser
def test_from_the_form_to_a_tasks_page_in_chromium(address, tmp_path):
    from playwright.sync_api import expect

    title = "<script>alert('x')</script> & co"
    with new_page() as page:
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
        page.locator("img").first.scroll_into_view_if_needed()
        expect(page.locator("img").first).not_to_have_js_property("naturalWidth", 0, timeout=60_000)
        page.screenshot(path=tmp_path / "experiment.png", full_page=True)

        page.get_by_role("link", name="libre alpha=0.4 on GKLS class 1").click()
        expect(page.locator("tbody tr")).to_have_count(100)
        expect(page.locator("tbody tr").first).to_contain_text("139")
        page.screenshot(path=tmp_path / "task.png")
        page.get_by_role("link", name="Experiments").click()
        page.screenshot(path=tmp_path / "index.png")


def post(client, path, **fields):
    client.get("/?token=secret")
    token = client.application.jinja_env.globals["form_token"]
    return client.post(path, data=fields | {"form_token": token})


@pytest.mark.parametrize(
    ("fields", "name", "words"),
    [
        ({"plugin": "x" * 300 + ".py:Mine"}, "plugin", "be read: File name too long"),
        ({"plugin": "exits.py:Mine"}, "plugin", "It exits when it is loaded"),
        ({"plugin": "p.py:Mine", "git": "x" * 300}, "git", ""),
        ({"classes": "9"}, "classes", "There is no GKLS class 9"),
        ({"numbers": "1-"}, "numbers", "is no list"),
        ({"alpha": "-1"}, "alpha", "at least 0"),
        ({"max_evals": "many"}, "max_evals", "whole number"),
        ({"algorithms": []}, "algorithms", "Tick at least one"),
        ({"text": "title = "}, "text", "not valid TOML"),
    ],
)
def test_a_mistake_stands_beside_its_field_in_the_forms_words(client, folder, fields, name, words):
    (folder / "exits.py").write_text(
        "import argparse\nargparse.ArgumentParser().parse_args(['-x'])"
    )
    for _ in ("first", "again"):
        answer = post(client, "/new", **{"classes": "1", "algorithms": "libre"} | fields)
        ((field, message),) = re.findall(r'id="mistake-(\w+)">(.*?)</p>', answer.text, re.DOTALL)
        assert (answer.status_code, field, words in message) == (400, name, True), message
        assert not re.search(r"(problems|algorithms)\[", message)


def test_each_task_has_a_page_with_its_runs(client, tmp_path):
    (file := tmp_path / "study.toml").write_text(
        'problems = {family = "gkls", class = 1, numbers = "1-3"}\n'
        'algorithms = {name = "scipy.direct", locally_biased = [false, true]}'
    )
    studies.run(file, tmp_path / "results.sqlite")
    client.get("/?token=secret")
    links = re.findall(r'href="(\S+/tasks/\w+)"', client.get("/experiments/1").text)
    assert [client.get(link).text.count("<tr>") for link in links] == [4, 4]


def test_an_experiment_is_copied_and_deleted(client):
    assert (
        post(client, "/new", title="First", classes="1", algorithms="direct").location
        == "/experiments/1"
    )
    assert "First" in client.get("/new?copy=1").text.partition("<textarea")[2]
    assert post(client, "/experiments/1/delete").location == "/"
    assert client.get("/experiments/1").status_code == 404


@pytest.mark.slow
def test_each_worker_gets_a_card_of_its_own(monkeypatch):
    from libre_jax._web import jobs

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    with jobs._local() as client:
        client.cluster.scale(2)
        client.wait_for_workers(2, timeout=120)
        assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["3", "5"]


WAITING = """import os, pathlib, sys, time
def bowl(x):
    return x @ x
def waits(fun, bounds, seed):
    with open("starts", "a") as file:
        print(seed, file=file)
    while not pathlib.Path(f"go{seed}").exists():
        time.sleep(0.1)
    fun(bounds.mean(axis=1) + seed)
def exits(fun, bounds):
    sys.exit(1)
"""
STUDY = """title = "Waiting"
problems = {name = "own.py:bowl", bounds = [[-9, 9]]}
algorithms = [{solver = "own.py:waits", seed = "1-3"}, {solver = "own.py:exits"}]
"""


def create_in(page, address, folder):
    (folder / "own.py").write_text(WAITING)
    page.goto(address)
    page.get_by_role("link", name="New experiment").first.click()
    page.locator("textarea").fill(STUDY)
    page.get_by_role("button", name="Create from this text").click()


@pytest.mark.slow
@needs_a_browser
def test_lowering_the_workers_interrupts_no_task_in_chromium(address, folder):
    from playwright.sync_api import expect

    starts = folder / "starts"
    with new_page() as page:
        create_in(page, address, folder)
        page.get_by_label("Workers").fill("2")
        page.get_by_role("button", name="Start").click()
        for _ in range(600):
            if not starts.exists() or len(starts.read_text().split()) < 2:
                page.wait_for_timeout(200)
        page.get_by_label("Workers").fill("1")
        page.get_by_role("button", name="Set workers").click()
        page.get_by_text("on 2 of 1 workers").wait_for()
        (folder / "go2").touch()
        page.get_by_text("on 1 of 1 workers").wait_for()
        expect(page.locator("#tasks .state")).to_have_text(
            ["waiting", "done", "waiting", "waiting"]
        )
        page.reload()
        expect(page.locator("#left-out")).to_have_text(
            "Left out: 3 tasks that failed or haven't run."
        )
        for seed in (1, 3):
            (folder / f"go{seed}").touch()
        page.get_by_text("not running", exact=True).wait_for()
        expect(page.locator("#tasks .state")).to_have_text(["done", "done", "done", "failed"])
        assert sorted(starts.read_text().split()) == ["1", "2", "3"]

        (folder / "own.py").unlink()
        page.reload()
        expect(page.get_by_text("Outdated: 3 tasks")).to_be_visible()
        expect(page.locator("table").first).to_contain_text("waits")
        page.screenshot(path=folder / "outdated.png", full_page=True)
        page.get_by_role("button", name="Delete").click()
        expect(page.get_by_text("There are none yet")).to_be_visible()


@pytest.mark.slow
@needs_a_browser
def test_the_pages_run_tasks_on_a_separate_scheduler_in_chromium(folder):
    from distributed import LocalCluster
    from playwright.sync_api import expect

    for seed in (1, 2, 3):
        (folder / f"go{seed}").touch()
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **places) as cluster,
        served(folder, "--scheduler", cluster.scheduler_address) as address,
        new_page() as page,
    ):
        create_in(page, address, folder)
        expect(page.get_by_label("Workers")).to_have_count(0)
        page.get_by_role("button", name="Start").click()
        page.get_by_text("3 of 4 tasks done, 1 failed", exact=True).wait_for()
        page.get_by_role("link", name="exits on bowl").click()
        expect(page.locator("pre")).to_contain_text("SystemExit: 1")
