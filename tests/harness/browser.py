"""Headless Chromium, and ways to use the dashboard in it."""

import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from itertools import combinations

from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=45_000)

LAPTOP = {"viewport": {"width": 1280, "height": 800}}
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
_SCENE = """() => new Promise((done) => requestAnimationFrame(() => {
    const { nodes = [], links = [] } = document.getElementById("graph").scene ?? {};
    done({
        nodes: nodes.map(({ node: { name, kind }, x, y, width, height, text }) =>
            ({ name, kind, x, y, width, height, text })),
        lines: Object.fromEntries(links.map(({ link, lines }) => [link.id, lines])),
    });
}))"""


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        flags = ["--no-sandbox", "--disable-background-networking"]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@contextmanager
def page_in(browser, url, device=LAPTOP):
    """Gives the loaded page. None of its scripts may fail, or ask for anything outside the URL."""
    with browser.new_context(**device) as context:
        page, faults = context.new_page(), []
        page.requested = []
        page.on("pageerror", faults.append)
        page.on("request", lambda request: page.requested.append(request.url))
        page.goto(url)
        yield page
        assert not faults
        own = url.partition("#")[0], "data:"
        assert not [asked for asked in page.requested if not asked.startswith(own)]


@contextmanager
def page_at(url, device=LAPTOP):
    with chromium() as browser, page_in(browser, url, device) as page:
        yield page


@contextmanager
def staying(command, *arguments):
    """Runs `lab` or `simulate` with its dashboard, and gives the address and the process."""
    words = [command, "--stay", "--http", "127.0.0.1:0", *map(str, arguments)]
    process = subprocess.Popen(
        [sys.executable, "-m", "layercast", *words],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        url = next(found[0] for line in process.stderr if (found := re.search(r"http://\S+", line)))
        assert command != "lab" or any("discovered" in line for line in process.stderr)
        yield url, process
    finally:
        process.kill()
        process.wait()


def scene(page):
    """What the graph has last painted."""
    return page.evaluate(_SCENE)


def overlapping(nodes):
    return [
        (a["name"], b["name"])
        for a, b in combinations(nodes, 2)
        if 2 * abs(a["x"] - b["x"]) < a["width"] + b["width"]
        and 2 * abs(a["y"] - b["y"]) < a["height"] + b["height"]
    ]


def find(page, text):
    """Search, and go to the best result."""
    page.get_by_label("Search").fill(text)
    page.keyboard.press("Enter")


def column(page, number=1):
    return page.locator(f"#table tbody td:nth-child({number})")
