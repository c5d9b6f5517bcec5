"""The dashboard in Chromium, against the real controller among simulated switches."""

import json
import re
from itertools import pairwise

import httpx
import pytest
from playwright.sync_api import expect

from harness.browser import PHONE, column, find, overlapping, page_in, scene, staying
from harness.server import running_controller
from layercast.experiments.lab.testbed import wait_for

pytestmark = pytest.mark.needs("chromium")

SESSIONS = [
    {"name": "tv", "source": "studio", "layer_rates": ["400k", "1M", "2M"]},
    {"name": "talk", "source": "studio", "mode": "replicated", "layer_rates": ["100k", "3M"]},
    {"name": "cable", "source": "studio", "layer_rates": ["100k"], "channels": 12},
    {"name": "dormant", "source": "studio", "channels": 2},
]
JOINS = {"tv": "lab1 office1 dorm1 dorm2 gate", "talk": "library office2", "cable-10": "lab2"}


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campus")
    events = [{"join": h, "session": name} for name, hosts in JOINS.items() for h in hosts.split()]
    (folder / "policy.json").write_text(json.dumps({"sessions": SESSIONS}))
    (folder / "events.json").write_text(json.dumps({"events": events}))
    files = "--policy", folder / "policy.json", "--events", folder / "events.json"
    with staying("simulate", "--topo=campus", *files) as (address, _):
        yield address


def test_line_ups_are_listed_with_their_channels_in_order_and_idle_ones_too(browser, url):
    with page_in(browser, url) as page:
        channels = [f"cable-{number}" for number in range(1, 13)]
        names = ["cable", *channels, "dormant", "dormant-1", "dormant-2", "talk", "tv"]
        expect(column(page)).to_have_text(names)
        expect(column(page, 2).first).to_have_text("1 of 12 open")
        find(page, "dormant-2")
        expect(page.locator("#summary")).to_contain_text("is an idle channel of dormant")


def test_what_is_chosen_survives_a_reload_and_back_and_its_path_is_in_full_view(browser, url):
    with page_in(browser, url) as page:
        expect(column(page).last).to_have_text("tv")
        find(page, "office2")
        expect(page.locator("#why")).to_contain_text("office2 gets stream 2 of talk")
        expect(page.locator("tr.picked td").nth(1)).to_have_text("2")
        find(page, "10.0.0.9")
        page.reload()
        expect(page.locator("#sessions")).to_have_value("tv")
        path = page.locator("#why .path")
        expect(path).to_have_text(re.compile("^studio › media › .* › town › gate$"))
        expect(path).to_be_in_viewport(ratio=1)
        path.click(trial=True)  # which fails if anything lies on top of it
        expect(page.locator("tr.picked")).to_contain_text("own link")
        page.go_back()
        expect(page.locator("#why")).to_contain_text("office2 gets stream 2 of talk")


def test_the_links_that_hold_viewers_back_come_first_and_a_click_goes_there(browser, url):
    with page_in(browser, f"{url}#session=tv&tab=Links") as page:
        expect(column(page).first).to_have_text("south → halls")
        expect(column(page, 2).first).to_have_text("2")
        column(page).first.get_by_role("button").click()
        expect(page.locator("#why")).to_contain_text("It holds back 2 viewers")
        assert "link=south-halls" in page.url


def test_a_session_is_made_changed_and_ended_and_the_page_stays_with_it(browser, url):
    with page_in(browser, url) as page:
        expect(page.locator("#connection")).to_have_text("Live")
        page.get_by_role("button", name="New session").click()
        page.get_by_label("Name", exact=True).fill("a/b <i>")
        page.get_by_label("Source").fill("lab1")
        page.get_by_label("Further keys").fill("routing: lvmsr\nlayres: 2")
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#session-complaint")).to_contain_text("Line 2: unknown key 'layres'")
        page.get_by_label("Further keys").fill("routing: lvmsr\nlayer_rates: [1M, 2M]")
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#summary")).to_contain_text("a/b <i> from lab1 · lvmsr routing")

        page.get_by_role("button", name="Edit").click()
        page.get_by_label("Source").fill("lab2")
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#summary")).to_contain_text("a/b <i> from lab2 · lvmsr routing")
        expect(page.locator("#legend")).to_contain_text("Layer 2 2 Mb/s")

        expect(page.locator("#delivered")).to_have_text("Off air")  # lab2 sends nothing.

        page.on("dialog", lambda dialog: dialog.accept())
        page.get_by_role("button", name="Edit").click()
        page.get_by_role("button", name="End session").click()
        expect(page.locator("#summary")).to_contain_text("a/b <i> has ended")
        expect(page.locator("#sessions")).to_have_value("a/b <i>")


def test_a_viewer_is_limited_and_a_page_opened_later_shows_that(browser, url):
    with page_in(browser, f"{url}#session=tv&viewer=lab1") as page:
        page.get_by_label("Most that it is sent").fill("1.5M")
        page.keyboard.press("Enter")
        expect(page.locator("#why")).to_contain_text("because an operator limits it to 1.5 Mb/s")
        page.get_by_role("button", name="Lift limit").click()
        expect(page.locator("#why")).to_contain_text("lab1 gets 3 layers of tv")
    with page_in(browser, f"{url}#session=tv&viewer=lab1&tab=Events") as page:
        for text in ("lab1 joins tv", '"max_rate": "1.5M"'):
            expect(page.locator("#events")).to_contain_text(text)
        expect(page.locator("#events")).not_to_contain_text("dorm1")
    with page_in(browser, f"{url}#session=tv&tab=Events") as page:
        expect(page.locator("#events")).to_contain_text("dorm1 joins tv")
        expect(page.locator("#events")).not_to_contain_text("talk")


def test_a_link_is_drained_until_that_is_undone(browser, url):
    with page_in(browser, url) as page:
        expect(page.locator("#connection")).to_have_text("Live")
        find(page, "media south")
        page.get_by_role("button", name="Drain").dblclick(delay=150)
        expect(page.locator("#why")).to_contain_text("is drained, and safe to unplug")
        assert scene(page)["lines"]["media-south"] == []
        page.locator("#warnings").get_by_role("button", name="Undo").click()
        expect(page.get_by_role("button", name="Drain", exact=True)).to_be_visible()


def test_a_double_click_leaves_once_and_a_cut_host_has_not_left(browser, url):
    with page_in(browser, f"{url}#session=talk") as page:
        button = page.get_by_role("button", name=re.compile("^library: "))
        button.click()
        expect(button).to_have_text("Join")
        page.mouse.down(click_count=2)
        page.mouse.up(click_count=2)
        find(page, "north-library")
        assert sum(asked.endswith("lab/events") for asked in page.requested) == 1

        page.get_by_role("tab", name="Receivers").click()
        button.click()
        expect(button).to_have_text("Leave")
        row = page.locator("#table tbody tr", has_text="library")
        expect(row).to_contain_text("3 Mb/s")
        page.get_by_role("button", name="Cut").click()
        expect(row).to_contain_text("cut off")
        expect(button).to_have_text("Leave")
        page.get_by_role("button", name="Restore").click()
        expect(row).to_contain_text("3 Mb/s")


def test_on_a_phone_a_swipe_over_the_graph_scrolls_and_nothing_runs_together(browser, url):
    with page_in(browser, url, PHONE) as page:
        expect(page.locator("#delivered")).to_contain_text("Mb/s")
        graph, touch = page.locator("#graph").bounding_box(), page.context.new_cdp_session(page)
        for kind, up in [("Start", 0), *(("Move", up) for up in range(20, 200, 20))]:
            point = {"x": 180, "y": graph["y"] + 250 - up}
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": [point]})
        wait_for(lambda: page.evaluate("scrollY") > 100, "the page to scroll")
        figures = [figure.bounding_box() for figure in page.locator(".figures > div").all()]
        for left, right in pairwise(figures):
            assert right["x"] > left["x"] + left["width"] + 12 or right["y"] > left["y"]
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_no_node_lies_on_another_in_a_fat_tree_at_any_zoom(browser):
    with staying("simulate", "--topo=fattree:4") as (url, _), page_in(browser, url) as page:
        wait_for(lambda: len(scene(page)["nodes"]) == 28, "every switch and host")
        assert all(node["text"] for node in scene(page)["nodes"] if node["kind"] == "switch")
        for _ in range(5):
            assert not overlapping(scene(page)["nodes"])
            page.get_by_role("button", name="Zoom out").click()
        assert {node["kind"] for node in scene(page)["nodes"]} == {"switch"}


def test_a_relay_is_not_offered_as_a_receiver(browser):
    flags = "--topo=butterfly", "--routing=coded"
    with staying("simulate", *flags) as (url, _), page_in(browser, url) as page:
        expect(page.get_by_role("button", name=re.compile(": Leave")).first).to_be_visible()
        status = httpx.get(f"{url}api/v1/status", trust_env=False).json()
        others = set(status["hosts"]) - {status["sessions"][0]["source"], *status["relay_hosts"]}
        assert status["relay_hosts"] and set(column(page).all_inner_texts()) == others


def test_the_page_says_what_is_wrong_with_a_token_and_always_asks_again(browser):
    def sign_in(token):
        page.get_by_label("This controller needs its token").fill(token)
        page.keyboard.press("Enter")

    with running_controller("--token=s3cret", "--read-token=look") as api:
        url = str(api.base_url)
        with page_in(browser, url) as page:
            for wrong in ("wrong", "s3crеt"):  # The second has a Cyrillic letter.
                sign_in(wrong)
                expect(page.locator("#token-complaint")).to_have_text("That token is wrong.")
                expect(page.locator("#lost")).to_be_hidden()
            sign_in("look")
            expect(page.get_by_text("Read-only")).to_be_visible()
            expect(page.get_by_role("button", name="New session")).to_be_hidden()
            with page.expect_navigation():
                page.get_by_role("button", name="Sign out").click()
            sign_in(" s3cret ")
            expect(page.get_by_role("button", name="New session")).to_be_visible()

            api.process.kill()
            expect(page.locator("#lost")).to_contain_text("the controller does not answer")
            with running_controller("--token=néw", http_port=api.base_url.port):
                expect(page.locator("#token-complaint")).to_contain_text("no longer takes")
                sign_in("néw")
                expect(page.locator("#connection")).to_have_text("Live")
            assert not [asked for asked in page.requested if "s3cret" in asked]
