"""The API and the dashboard behind a real nginx, with nothing but `proxy_pass` in its settings."""

import json
import subprocess
from contextlib import contextmanager, suppress

import httpx
import pytest
from playwright.sync_api import expect

from harness.browser import page_at
from harness.server import free_port, running_controller
from layercast.experiments.lab.testbed import wait_for
from layercast.model.errors import InputError
from layercast.web.proxy import PublicUrl

NGINX = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log access.log;
    {temporary_paths}
    server {{
        listen 127.0.0.1:{port};
        location {path} {{ proxy_pass {upstream}; }}
    }}
}}
"""
TEMPORARY_PATHS = " ".join(
    f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
)


@contextmanager
def behind_nginx(folder, path="/", strips_path=False, tell_url=True, flags=()):
    """Gives a client whose base URL is the public one."""
    port = free_port()
    url = f"http://127.0.0.1:{port}{path}"
    with running_controller(*["--public-url", url] * tell_url, *flags) as controller:
        upstream = str(controller.base_url).rstrip("/") + "/" * strips_path
        (folder / "nginx.conf").write_text(
            NGINX.format(temporary_paths=TEMPORARY_PATHS, port=port, path=path, upstream=upstream)
        )
        nginx = subprocess.Popen(["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"])
        try:
            with httpx.Client(base_url=url, trust_env=False, timeout=30) as client:

                def answers():
                    with suppress(httpx.TransportError):
                        return client.get("healthz").is_success

                wait_for(answers, "nginx")
                yield client
        finally:
            nginx.kill()
            nginx.wait()


@pytest.mark.needs("nginx", "chromium")
@pytest.mark.parametrize(
    ("path", "strips_path"), [("/", False), ("/video/", False), ("/api/video/", True)]
)
def test_the_dashboard_is_live_and_other_sites_stay_out(tmp_path, path, strips_path):
    put = "fetch('api/v1/sessions/radio', {method: 'PUT', body: '{\"source\": \"10.0.0.1\"}'})"
    with behind_nginx(tmp_path, path, strips_path) as client:
        with page_at(str(client.base_url)) as page:
            expect(page.locator("#connection")).to_have_text("Live", timeout=20_000)
            assert page.evaluate(f"{put}.then((response) => response.status)") == 201
            expect(page.locator("#summary")).to_contain_text("1 session", timeout=20_000)
        for headers in ({"Origin": "http://127.0.0.1:1"}, {"Sec-Fetch-Site": "same-site"}):
            assert client.get("api/v1/status", headers=headers).status_code == 403
            assert client.delete("api/v1/sessions/radio", headers=headers).status_code == 403
        # A small first event would wait for a minute in a buffer of nginx's.
        with client.stream("GET", "api/v1/events") as events:
            first = next(line for line in events.iter_lines() if line.startswith("data: "))
            assert json.loads(first[6:])["sessions"][0]["name"] == "radio"
        servers = client.get("openapi.json").json()["servers"]
        assert servers == [{"url": str(client.base_url).rstrip("/")}]


@pytest.mark.needs("nginx", "chromium")
def test_without_the_public_url_the_page_shows_and_a_change_names_the_flag(tmp_path):
    with behind_nginx(tmp_path, tell_url=False) as client, page_at(str(client.base_url)) as page:
        expect(page.locator("#connection")).to_have_text("Live", timeout=20_000)
        answer = page.evaluate("fetch('api/v1/sessions/tv', {method: 'PUT'}).then((r) => r.json())")
        assert "--public-url" in answer["error"]


@pytest.mark.needs("nginx", "chromium")
def test_the_proxys_log_never_has_the_administrators_token(tmp_path):
    with behind_nginx(tmp_path, flags=["--token=s3cret"]) as client:
        with page_at(str(client.base_url)) as page:
            page.get_by_label("This controller needs its token").fill("s3cret")
            page.keyboard.press("Enter")
            expect(page.locator("#connection")).to_have_text("Live", timeout=20_000)
            playlist = page.get_by_role("link", name="Playlist").get_attribute("href")
        assert client.get(playlist).text == "#EXTM3U\n"
        wait_for(lambda: "api/v1/dashboard" in (tmp_path / "access.log").read_text(), "the log")
    assert "s3cret" not in (tmp_path / "access.log").read_text()


@pytest.mark.parametrize(
    ("url", "origin", "path"),
    [
        ("https://TV.example:443/a/b/", "https://tv.example", "/a/b"),
        ("http://[::1]:8000", "http://[::1]:8000", ""),
        ("https://bücher.example/a%20b", "https://xn--bcher-kva.example", "/a b"),
    ],
)
def test_a_public_url_is_read_as_a_browser_writes_it(url, origin, path):
    public = PublicUrl.parse(url)
    assert (public.origin, public.path) == (origin, path)


@pytest.mark.parametrize("url", ["tv.example", "ftp://a", "http://a:b", "http://a/?q", "http://"])
def test_a_bad_public_url_is_explained(url):
    with pytest.raises(InputError, match="--public-url: expected"):
        PublicUrl.parse(url)
