"""The manual's site, built and read as a user would."""

import re
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from browser import needs_a_browser, new_page
from paths import ROOT

SITE = ROOT / "build/site"
SEARCH = """async ([script, names]) => {
    const worker = new Worker(script), found = [];
    const ask = message => new Promise(answered => {
        worker.onmessage = event => answered(event.data.data);
        worker.postMessage(message);
    });
    const index = await (await fetch("search.json")).json();
    await ask({type: 0, data: index});
    for (const input of names) {
        const {items} = await ask({type: 2, data: {input}});
        found.push(index.items[items[0].id].location);
    }
    return found;
}"""
"""Asks the site's own search for each name, which is far quicker than typing them all."""


@pytest.mark.slow
@needs_a_browser
def test_the_site_has_the_constants_and_its_search_finds_each_entry_first():
    pytest.importorskip("zensical", reason="The site needs the extra docs")
    subprocess.run([sys.executable, ROOT / "docs/build.py"], check=True)
    text = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))
    names = [name.rpartition(".")[2] for name in re.findall(r"^::: (\S+)$", text, re.MULTILINE)]
    (script,) = SITE.glob("assets/javascripts/workers/search*.js")

    handler = partial(SimpleHTTPRequestHandler, directory=SITE)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, new_page() as page:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page.goto(home := f"http://127.0.0.1:{server.server_port}")
        found = page.evaluate(SEARCH, [str(script.relative_to(SITE)), names])
        page.goto(f"{home}/reference/constants.html")
        row = page.get_by_role("row").filter(has_text="Descents.share").inner_text()
        server.shutdown()

    assert row.split()[:6] == ["Descents.share", "0.6", "The", "most", "of", "all"]
    assert len(names) > 100
    assert [
        (name, place)
        for name, place in zip(names, found, strict=True)
        if not re.fullmatch(rf"reference/[\w-]+\.html#[a-z]*{name.lower()}", place)
    ] == []
