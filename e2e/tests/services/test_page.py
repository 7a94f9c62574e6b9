"""A node in a real browser."""

import os
import re
import shutil
import signal
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium-headless-shell"))
        yield browser.new_page(viewport={"width": 1180, "height": 560})


def test_the_status_page_shows_live_figures_and_loads_nothing_else(rig, page):
    nodes, requests, errors = rig.cluster("--load", "--restart-delay=never"), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(f"http://{nodes[0]['http']}/")
    figures = [r"^[1-9][\d.]+%$", r"^[\d.]+%$", r"^[1-9][\d.]+ [kM]B/s$", r"^[1-9][\d,]*$"]
    expect(page.locator("output")).to_have_text([re.compile(figure) for figure in figures])
    expect(page.locator("path").first).to_have_attribute("d", re.compile("L.*L"))
    expect(page.locator("td.good")).to_have_count(3)
    if picture := os.environ.get("SCREENSHOT"):
        page.wait_for_timeout(60_000)
        page.screenshot(path=picture)

    os.kill(nodes[1]["pid"], signal.SIGKILL)
    expect(page.locator("tr:has(td.bad)")).to_contain_text("node-1")
    os.kill(nodes[0]["pid"], signal.SIGKILL)
    expect(page.locator("#state")).to_contain_text("no answer")
    assert not errors and all(url.startswith(f"http://{nodes[0]['http']}/") for url in requests)


def test_a_page_from_another_origin_can_neither_write_nor_read(rig, page):
    node = rig.cluster("--nodes=1")[0]
    gmu = [rig.gmu, "put", "script", "window.leaked = true", "--endpoint", node["grpc"]]
    subprocess.run(gmu, check=True)
    site = rig.free_port()
    (rig.folder / "index.html").write_text(f"<script src='http://{node['http']}/v1/kv/script'></script>")
    log = rig.start("python3", "-u", "-m", "http.server", "--bind=127.0.0.1", f"--directory={rig.folder}", str(site))
    rig.eventually(lambda: "Serving" in log.read_text())
    page.goto(f"http://127.0.0.1:{site}/")
    assert page.evaluate("window.leaked") is None

    post = "([url, body]) => fetch(url, {method: 'POST', mode: 'no-cors', body}).then(() => {}, () => {})"
    page.evaluate(post, [f"http://{node['http']}/v1/txn", '{"then": [{"op": "delete", "key": "script"}]}'])
    page.evaluate(post, [f"http://{node['grpc']}/gmu.v1.Store/Delete", "\0\0\0\0\x08\n\x06script"])
    page.evaluate(post, [f"http://{node['resp']}/", "\r\nDEL script\r\n"])
    assert subprocess.check_output([rig.gmu, "get", "script", "--endpoint", node["grpc"]]) == b"window.leaked = true"
