"""The dashboard, in headless Chromium, against a running lab."""

import json
import re
import signal

import pytest
from playwright.sync_api import expect

from harness.browser import find, page_at, scene, staying
from harness.lab import star
from layercast.experiments.lab.testbed import wait_for

pytestmark = [pytest.mark.lab, pytest.mark.needs("chromium")]

HOSTILE = '<img src=x onerror="document.title=1">'


def wait_until_drawn(page, link):
    wait_for(lambda: scene(page)["lines"].get(link), f"a layer on {link}", 30)


def test_the_page_shows_and_drives_the_lab(monkeypatch):
    monkeypatch.setenv("LAYERCAST_TOKEN", "s3cret")
    with staying("lab", "--topo", "ring", "--receivers", "h2") as (url, lab), page_at(url) as page:
        page.get_by_label("This controller needs its token").fill("s3cret")
        page.keyboard.press("Enter")
        wait_until_drawn(page, "s2-s3")
        expect(page.locator("#videos img")).to_have_attribute("src", re.compile("^data:image/jpeg"))
        expect(page.locator("#videos small")).to_have_text(re.compile(r"^\d+×\d+$"))
        page.get_by_role("button", name="Enlarge the picture of h2").click()
        expect(page.locator("#enlarged-caption")).to_contain_text(re.compile(r"h2 · \d+×\d+"))
        large = page.locator("#enlarged-picture")
        wait_for(lambda: large.evaluate("image => image.naturalWidth") > 320, "a full-size picture")
        page.keyboard.press("Escape")
        expect(page.locator("#enlarged")).to_be_hidden()

        find(page, "s2-s3")
        page.get_by_role("button", name="Cut").click()
        wait_until_drawn(page, "s3-s4")
        assert not scene(page)["lines"]["s2-s3"]
        find(page, "s3-s4")
        page.get_by_role("button", name="Cut").click()
        expect(page.locator("#warnings")).to_contain_text("these viewers get nothing of tv: h2")
        find(page, "s2-s3")
        page.get_by_role("button", name="Restore").click()
        wait_until_drawn(page, "s2-s3")
        expect(page.locator("#warnings")).not_to_contain_text("get nothing")

        page.get_by_role("tab", name="Receivers").click()
        page.get_by_role("button", name="h1: Join").press("Enter")
        expect(page.get_by_role("button", name="h1: Leave")).to_be_focused()
        page.locator("#table").get_by_role("button", name="h1", exact=True).press("Enter")
        expect(page.locator("#why")).to_contain_text(
            "h1 gets 1 layer of tv, because s2 → h1 lacks the capacity for layer 2"
        )
        find(page, "s2-h1")
        for capacity, complaint in (("2", "add the unit"), ("1e30", "write 'unlimited'")):
            page.get_by_label("New capacity").fill(capacity)
            page.keyboard.press("Enter")
            expect(page.locator("#complaint")).to_contain_text(complaint)
        page.get_by_label("New capacity").fill("2M")
        page.keyboard.press("Enter")
        expect(page.locator("#legend")).to_contain_text("1.9 Mb/s")
        page.get_by_role("button", name="Cut").click()
        page.get_by_role("tab", name="Receivers").click()
        expect(page.locator("#table tbody tr", has_text="h1")).to_contain_text("cut off")

        page.get_by_role("button", name="Light or dark").click()
        expect(page.locator("html")).to_have_attribute("data-theme", "dark")
        lab.send_signal(signal.SIGINT)
        assert lab.wait(10) == 0
        expect(page.locator("#connection")).to_have_text("Disconnected")


def test_names_stay_text_and_a_receiver_without_a_picture_is_told_why(tmp_path):
    topology = json.loads(json.dumps(star([4e5] * 5)).replace('"h1"', json.dumps(HOSTILE)))
    (tmp_path / "net.json").write_text(json.dumps(topology))
    sessions = [{"name": name, "source": "studio"} for name in (HOSTILE, "news")]
    (tmp_path / "two.json").write_text(json.dumps({"sessions": sessions}))
    files = "--topo", tmp_path / "net.json", "--policy", tmp_path / "two.json"
    with staying("lab", *files) as (url, _), page_at(url) as page:
        expect(page.locator("#videos .card")).to_have_count(10)
        expect(page.locator("#videos small", has_text="decodes only 9")).to_have_count(1)
        expect(page.locator("#videos b").first).to_contain_text(HOSTILE)
        expect(page.locator("#table tbody tr", has_text="news").locator("td")).to_have_text(
            ["news", "on air", "5", "190 kb/s", "5"]
        )
        page.get_by_label("Search").fill("onerror")
        expect(page.locator("#found b").first).to_have_text(HOSTILE)
        page.keyboard.press("Enter")
        expect(page.locator("#summary")).to_contain_text(f"{HOSTILE} from studio")
        for tab, part in (("Links", "#table"), ("Events", "#events")):
            page.get_by_role("tab", name=tab).click()
            expect(page.locator(part)).to_contain_text(HOSTILE)
        assert page.title() == "Layercast" and not page.locator("img[src=x]").count()
