"""The dashboard, in headless Chromium, against a running lab."""

import json
import re
import signal
import subprocess
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from harness.browser import page_at
from layercast.experiments.lab.processes import LAYERCAST
from layercast.experiments.lab.testbed import wait_for

pytestmark = [pytest.mark.lab, pytest.mark.needs("chromium")]

HOSTILE = '<img src=x onerror="document.title=1">'
DRAWN = "(id) => document.getElementById('graph')._cyreg.cy.getElementById(id).nonempty()"


@contextmanager
def dashboard(*arguments):
    command = [*LAYERCAST, "lab", "--stay", "--http", "127.0.0.1:0", *map(str, arguments)]
    lab = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    try:
        url = next(found[0] for line in lab.stderr if (found := re.search(r"http://\S+", line)))
        assert any("discovered" in line for line in lab.stderr)
        with page_at(url) as page:
            yield page, lab
    finally:
        lab.kill()
        lab.wait()


def wait_until_drawn(page, element):
    for _ in range(200):
        if page.evaluate(DRAWN, element):
            return
        page.wait_for_timeout(50)
    raise AssertionError(f"{element} is never drawn")


def test_the_page_shows_and_drives_the_lab():
    with dashboard("--topo", "ring", "--receivers", "h2") as (page, lab):
        wait_until_drawn(page, "layer 0 s2-s3")
        expect(page.locator("#videos img")).to_have_attribute(
            "src", re.compile("^data:image/jpeg"), timeout=45_000
        )
        expect(page.locator("#videos small")).to_have_text(re.compile(r"^\d+×\d+$"))
        page.get_by_role("button", name="Enlarge the picture of h2").click()
        expect(page.locator("#enlarged-caption")).to_contain_text(re.compile(r"h2 · \d+×\d+"))
        large = page.locator("#enlarged-picture")
        wait_for(lambda: large.evaluate("image => image.naturalWidth") > 320, "a full-size picture")
        page.keyboard.press("Escape")
        expect(page.locator("#enlarged")).to_be_hidden()

        page.locator("#links").select_option("s2-s3")
        page.get_by_role("button", name="Cut").click()
        wait_until_drawn(page, "layer 0 s3-s4")
        assert not page.evaluate(DRAWN, "layer 0 s2-s3")
        page.get_by_role("button", name="Restore").click()
        wait_until_drawn(page, "layer 0 s2-s3")

        page.get_by_role("button", name="h1: Join").press("Enter")
        expect(page.get_by_role("button", name="h1: Leave")).to_be_focused()
        page.locator("#receivers").get_by_role("button", name="h1", exact=True).press("Enter")
        expect(page.locator("#why")).to_contain_text(
            "h1 gets 1 layer, because s2 → h1 lacks the capacity for layer 2"
        )
        page.locator("#links").select_option("s2-h1")
        page.get_by_label("New capacity").fill("2")
        page.keyboard.press("Enter")
        expect(page.locator("#complaint")).to_contain_text("add the unit")
        page.get_by_label("New capacity").fill("2M")
        page.keyboard.press("Enter")
        expect(page.locator("#legend")).to_contain_text("1.9 Mb/s")

        page.get_by_role("button", name="Light or dark").click()
        expect(page.locator("html")).to_have_attribute("data-theme", "dark")
        lab.send_signal(signal.SIGINT)
        assert lab.wait(10) == 0
        expect(page.locator("#connection")).to_have_text("Disconnected", timeout=10_000)


def test_names_stay_text_in_one_session_and_in_the_view_of_all(tmp_path):
    links = [{"between": ["studio", "s1"], "capacity": "8M"}]
    links += [{"between": [HOSTILE, "s1"], "capacity": "2M"}]
    (tmp_path / "net.json").write_text(json.dumps({"hosts": ["studio", HOSTILE], "links": links}))
    sessions = [{"name": name, "source": "studio"} for name in (HOSTILE, "news")]
    (tmp_path / "two.json").write_text(json.dumps({"sessions": sessions}))
    with dashboard("--topo", tmp_path / "net.json", "--policy", tmp_path / "two.json") as (page, _):
        expect(page.locator("#videos b")).to_have_text(HOSTILE, timeout=45_000)
        expect(page.locator("#summary")).to_contain_text(HOSTILE)

        page.locator("#sessions").select_option(label="All sessions")
        expect(page.locator("#all-slowest")).to_have_text("950 kb/s", timeout=45_000)
        expect(page.locator("#busiest tr").first.locator("td")).to_have_text(
            [f"s1 → {HOSTILE}", "", "95% of 2 Mb/s", f"{HOSTILE}, news"]
        )
        expect(page.locator("#all-sessions tr").last.locator("td")).to_have_text(
            ["news", "1", "950 kb/s", "1.9 Mb/s", "1"]
        )
        assert page.title() == "Layercast" and not page.locator("img[src=x]").count()
        page.locator("#all-sessions").get_by_role("button", name="news").click()
        expect(page.locator("#summary")).to_contain_text("news from studio")
        expect(page.locator("#busiest")).to_be_hidden()


def test_the_page_asks_for_the_token_until_it_has_the_right_one(monkeypatch):
    monkeypatch.setenv("LAYERCAST_TOKEN", "s3cret")
    with dashboard("--topo", "ring", "--receivers", "h2") as (page, _):
        for token, state in (("wrong", "Disconnected"), ("s3cret", "Live")):
            page.get_by_label("This controller needs its token").fill(token)
            with page.expect_navigation():
                page.keyboard.press("Enter")
            expect(page.locator("#connection")).to_have_text(state)
        wait_until_drawn(page, "layer 0 s2-s3")
        expect(page.locator("#token-form")).to_be_hidden()
