"""Headless Chromium."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright


@contextmanager
def page_at(url):
    """Gives the loaded page. None of its scripts may fail, or ask for anything outside the URL."""
    with sync_playwright() as playwright:
        flags = ["--no-sandbox", "--disable-background-networking"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page, faults, requests = browser.new_page(), [], []
        page.on("pageerror", faults.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(url)
        yield page
        assert not faults
        assert not [asked for asked in requests if not asked.startswith((url, "data:"))]
