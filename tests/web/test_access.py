"""Every server here is bound to loopback. Those with the rules of another address only pretend."""

import signal
import socket
import subprocess
import sys

import httpx
import pytest

from rsretrieval.web import _server
from rsretrieval.web._access import Access
from support import commands
from support.serving import refusal, serving

TOKEN = "a-long+enough/secret&1"
ROUTES = ["/docs", "/openapi.json", "/static/map.js", "/api/index", "/api/thumbnail?id=00.tif"]


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv("RSR_TOKEN", raising=False)


@pytest.fixture
def never_listening(monkeypatch):
    monkeypatch.setattr(_server, "listen", lambda address: pytest.fail(f"would bind {address}"))


@pytest.fixture
def exposed(catalog):
    with serving(catalog, Access.of("0.0.0.0", ["Maps.example"], TOKEN)) as client:
        yield client


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST:80", "127.0.0.1:9000", "[::1]:8000"])
def test_loopback_names_are_answered(client, host):
    assert client.get("/api/index", headers={"Host": host}).status_code == 200


@pytest.mark.parametrize(
    "host", ["other.example", "localhost.other.example", "localhost@other", "192.0.2.1", ""]
)
def test_other_hosts_are_refused(client, host):
    for route in ("/", *ROUTES):
        assert "--allow-host" in refusal(client.get(route, headers={"Host": host}), 400)


def test_other_sites_may_link_to_the_page_and_no_more(client):
    elsewhere = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    assert client.get("/", headers=elsewhere).status_code == 200
    refusal(client.post("/api/search", headers=elsewhere), 403)
    refusal(client.get(ROUTES[-1], headers=elsewhere | {"Sec-Fetch-Dest": "image"}), 403)
    refusal(client.post("/api/search", headers={"Origin": "http://other.example"}), 403)
    own = {"Origin": str(client.base_url).rstrip("/")}
    assert client.get("/api/index", headers=own).status_code == 200


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1"])
@pytest.mark.parametrize("token", [[], ["--token", ""]])
def test_another_address_needs_a_token(catalog, never_listening, host, token):
    line = commands.refusal("serve", catalog.info()["path"], "--host", host, *token, status=2)
    assert "needs a token" in line


def test_nothing_is_served_without_the_token(exposed):
    for route in (*ROUTES, f"/api/index?token={TOKEN}"):
        for sent in ("", "Bearer", "Bearer wrong", f"Basic {TOKEN}", b"Bearer \xe9"):
            refusal(exposed.get(route, headers={"Authorization": sent}), 401)
    refusal(exposed.post("/api/search", json=[1]), 401)


def test_the_token_opens_the_api_under_known_names(exposed):
    exposed.headers["Authorization"] = f"Bearer {TOKEN}"
    assert exposed.get("/openapi.json").json()["security"] == [{"token": []}]
    for host in ("192.0.2.1:8000", "maps.example", socket.gethostname()):
        assert exposed.get("/api/index", headers={"Host": host}).status_code == 200
    refusal(exposed.get("/api/index", headers={"Host": "other.example"}), 400)


def test_a_browser_trades_the_token_for_a_cookie(exposed):
    wrong = exposed.get("/", params={"token": "wrong"})
    assert (wrong.status_code, dict(wrong.cookies)) == (401, {})
    cookie = exposed.get("/", params={"token": TOKEN}).headers["set-cookie"]
    assert "HttpOnly" in cookie
    assert TOKEN not in cookie
    assert [exposed.get(route).status_code for route in ROUTES] == [200] * len(ROUTES)


def test_what_stops_the_start_is_one_line(client, catalog, tmp_path, monkeypatch):
    index = catalog.info()["path"]
    assert "another --port" in commands.refusal("serve", index, "--port", client.base_url.port)
    assert "gone.rsr" in commands.refusal("serve", tmp_path / "gone.rsr", "--port", 0)
    assert "ASCII" in commands.refusal("serve", index, "--port", 0, "--token", "é", status=2)
    monkeypatch.setitem(sys.modules, "fastapi", None)
    assert ".[web]" in commands.refusal("serve", index, "--port", 0)


@pytest.mark.parametrize(
    "address",
    [
        "",
        "osm",
        "file:///{z}/{x}/{y}.png",
        "http://127.0.0.1/{z}/{x}.png",
        "http://127.0.0.1/{z}/{x}/{y}.png?key={key}",
        "http://127.0.0.1;script-src */{z}/{x}/{y}.png",
    ],
)
def test_a_base_map_must_name_xyz_tiles(catalog, address):
    arguments = [catalog.info()["path"], "--port", 0, "--basemap", address]
    assert "{z}/{x}/{y}" in commands.refusal("serve", *arguments, status=2)


def test_the_command_serves_on_loopback_until_interrupted(catalog, monkeypatch):
    monkeypatch.setenv("RSR_TOKEN", TOKEN)
    command = [sys.executable, "-m", "rsretrieval", "serve", catalog.info()["path"], "--port=0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as server:
        try:
            url = server.stdout.readline().strip()
            assert url.startswith("http://127.0.0.1:")
            with httpx.Client(base_url=url, trust_env=False, timeout=120) as client:
                refusal(client.get("/api/index"), 401)
                page = client.get("/", params={"token": TOKEN}, follow_redirects=True)
                assert page.status_code == 200
            server.send_signal(signal.SIGINT)
            rest, notices = server.communicate(timeout=120)
        finally:
            server.kill()
    assert (server.returncode, rest) == (0, "")
    assert notices.startswith("Serving 24 scenes")
    assert len(notices.splitlines()) == 1
