"""The dashboard at 100 switches that are all named br0, with 1,000 receivers of one session."""

from contextlib import closing
from ipaddress import ip_address

import pytest
from playwright.sync_api import expect

from harness.audience import Audience, groups_of
from harness.browser import column, find, overlapping, page_in, scene
from harness.emulator import SOURCE_PORT, Emulator, igmp_frame, running
from harness.packets import TO_EXCLUDE
from harness.server import running_controller
from layercast.experiments.lab.testbed import wait_for

pytestmark = pytest.mark.needs("chromium")


@pytest.fixture(scope="module")
def api():
    with (
        running_controller("--no-probe") as client,
        closing(Emulator(100, client.openflow_port, bridge="br0")) as emulator,
    ):

        def run_until(is_done):
            with running(emulator):
                wait_for(lambda: is_done(client.get("/api/v1/status").json()), "the plan", 90, 0.3)

        client.put("/api/v1/sessions/tv", json={"source": "10.0.0.29", "group": groups_of(0)[0]})
        run_until(lambda status: status["settled"] and len(status["links"]) == len(emulator.peers))
        emulator.packet_in(1, SOURCE_PORT, igmp_frame(29, ["224.0.0.251"], TO_EXCLUDE))
        Audience(emulator, 1).at_once(1000)
        run_until(lambda status: status["settled"])
        with running(emulator):
            yield client


def test_the_table_has_every_receiver_and_sorts_them(browser, api):
    receivers = api.get("/api/v1/status").json()["sessions"][0]["receivers"]
    hosts = sorted((receiver["host"] for receiver in receivers), key=ip_address)
    with page_in(browser, str(api.base_url)) as page:
        expect(page.get_by_role("tab", selected=True)).to_have_text("Receivers1,000")
        expect(column(page).first).to_have_text(hosts[0])
        page.locator("#rows").press("End")
        expect(column(page).last).to_have_text(hosts[-1])
        for order, rate in (("ascending", "1.9 Mb/s"), ("descending", "15.2 Mb/s")):
            page.get_by_role("button", name="Could get").click()
            expect(page.locator(f"th[aria-sort={order}]")).to_have_text("Could get")
            expect(column(page, 4).first).to_have_text(rate)
        find(page, hosts[777])
        expect(page.locator("tr.picked")).to_contain_text(hosts[777])
        expect(page.locator("tr.picked")).to_be_in_viewport()
        assert not overlapping(scene(page)["nodes"])
        # Each slow host's port holds that host back, and hundreds of them are tied.
        page.get_by_role("tab", name="Links").click()
        assert not [link for link in column(page).all_inner_texts()[:8] if "10.0." in link]


def test_hosts_are_folded_until_one_looks_closer_and_the_bridges_are_told_apart(browser, api):
    with page_in(browser, f"{api.base_url}#tab=Switches") as page:
        expect(column(page).first).to_have_text("br0·01")
        nodes = wait_for(lambda: scene(page)["nodes"], "the graph")
        assert 100 <= len(nodes) <= 101 and not overlapping(nodes)
        assert len(set(column(page).all_inner_texts())) == column(page).count() > 20
        find(page, "br0·2a")
        expect(page.locator("#why")).to_contain_text("Its datapath id is 000000000000002a")
        links = api.get("/api/v1/status").json()["links"]
        (name,) = (n["name"] for n in scene(page)["nodes"] if n["text"] == "br0·2a")
        hosts = {k["to"] for k in links if k["from"] == name and k["to"].startswith("10.")}
        assert hosts and hosts <= {node["name"] for node in scene(page)["nodes"]}
        assert not overlapping(scene(page)["nodes"])
    assert "several bridges are named br0" in api.put("/api/v1/drains/br0").json()["error"]
