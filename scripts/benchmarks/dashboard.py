"""The dashboard at 1,000 switches and 10,000 receivers, in headless Chromium, in 5 minutes.

The switches are those of the `control` benchmark, and share the two cores with the controller and
the browser. A page is usable once its graph is painted and its table has rows. No other page is
open then, so the controller has to write its view first. A search or a pick is timed within the
page, until the frame after the one that shows it.

Joins are sent at 50 a second, in turns without and with ten open pages. Those pages run at the
lowest priority, since in a real network they would be on other machines.
"""

import gc
import os
import resource
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from statistics import median, quantiles

from benchmarks.control import PACE_PER_S, trial_of
from figures import print_table
from harness.browser import chromium, page_in
from harness.emulator import running
from layercast.experiments.lab.priorities import favour

SWITCHES, PAGES, TURNS, JOINS_PER_TURN = 1000, 10, 3, 1500
USABLE = """async () => {
    while (!(graph.scene && document.querySelector("#table td"))) {
        await new Promise((done) => setTimeout(done, 10));
    }
    return performance.now();
}"""
TIMED = """async (steps) => {
    const frame = () => new Promise(requestAnimationFrame);
    const search = document.getElementById("search");
    const actions = {
        type: (text) => {
            search.focus();
            search.value = text;
            search.dispatchEvent(new Event("input"));
        },
        click: (selector) => document.querySelector(selector).click(),
        choose: (name) => {
            const select = document.getElementById("sessions");
            select.value = name;
            select.dispatchEvent(new Event("change"));
        },
    };
    const times = [];
    for (const [action, argument] of steps) {
        await new Promise((done) => setTimeout(done, 100));
        const started = performance.now();
        actions[action](argument);
        await frame();
        await frame();
        times.push(performance.now() - started);
    }
    return times;
}"""


def steps(number):
    """Yield what is measured, with the action and its argument."""
    for text in (f"10.0.{number + 3}.", f"s{number}", f"0x{number + 17:x}"):
        yield "a search", "type", text
        yield "going to its first result", "click", "#found-0"
    yield "choosing a session, or all", "choose", ""
    for tab in (1, 2):
        yield "another table, of 10,000 rows or more", "click", f"#tabs :nth-child({tab})"
        yield "sorting that", "click", "#table th button"
        yield "a pick in it", "click", f"#table tr:nth-child({number + 2}) .name"
    yield "choosing a session, or all", "choose", f"s{number + 40}"
    yield "the whole network in view", "click", "#fit"


def one_page(url):
    times_ms = {}
    with chromium() as browser:
        for number in range(5):
            with page_in(browser, url) as page:
                usable_ms = page.evaluate(USABLE)
                times_ms.setdefault("until the page is usable", []).append(usable_ms)
                names, *actions = zip(*steps(number), strict=True)
                measured = page.evaluate(TIMED, list(map(list, zip(*actions, strict=True))))
                for name, spent_ms in zip(names, measured, strict=True):
                    times_ms.setdefault(name, []).append(spent_ms)
            time.sleep(1)
    return [(name, float(median(times)), float(max(times))) for name, times in times_ms.items()]


def hold_pages(url):
    """Runs in a process of its own, until its input is closed."""
    os.nice(19)
    with chromium() as browser, ExitStack() as pages:
        for process in browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")[
            "processInfo"
        ]:
            favour(process["id"], 19)  # Chromium has a session of its own, which is weighed first.
        for _ in range(PAGES):
            page = pages.enter_context(page_in(browser, url))
            page.evaluate(USABLE)
        print("open", flush=True)
        sys.stdin.read()


@contextmanager
def open_pages(url, emulator):
    command = sys.executable, "-m", __spec__.name, url
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        with running(emulator):
            assert holder.stdout.readline()
        yield
        with running(emulator):
            holder.communicate()


def joins(trial, url):
    alone_ms, watched_ms = [], []
    for _ in range(TURNS):
        alone_ms += [1e3 * wait for wait in trial.audience.paced(JOINS_PER_TURN, PACE_PER_S)]
        with open_pages(url, trial.emulator):
            watched_ms += [1e3 * wait for wait in trial.audience.paced(JOINS_PER_TURN, PACE_PER_S)]
    for percent in (50, 90, 99):
        alone, watched = (quantiles(waits, n=100)[percent - 1] for waits in (alone_ms, watched_ms))
        yield f"{percent}th percentile", alone, watched, watched / alone


def main():
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (8192, most_files))
    gc.disable()  # A pause in this process would count as the controller's.
    with trial_of(SWITCHES) as trial:
        url = f"http://127.0.0.1:{trial.http_port}/"
        trial.audience.at_once(10 * SWITCHES)
        trial.settle()
        with running(trial.emulator):
            print_table("One page", ["", "median (ms)", "longest (ms)"], one_page(url))
        columns = ["a join's wait", "no page (ms)", "ten pages (ms)", "ratio"]
        print_table("Joins", columns, joins(trial, url))


if __name__ == "__main__":
    hold_pages(sys.argv[1]) if sys.argv[1:] else main()
