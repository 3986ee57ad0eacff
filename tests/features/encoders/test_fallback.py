"""Where weights come from, and what happens when they are not to be had."""

import hashlib
import json
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from rsretrieval import NotFoundError
from rsretrieval.features import load_encoder
from support.encoders import command, command_without_torch, write_pictures

REPO = "ibm-nasa-geospatial/Prithvi-EO-1.0-100M"
CONTENT = b"the published weights"
DIGEST_LINE = f"sha256:{hashlib.sha256(CONTENT).hexdigest()}\n"
FIND_WEIGHTS = (
    "from rsretrieval.features.encoders import _networks, _weights\n"
    "print(_weights.find_weights(_networks.NETWORKS['prithvi-100m']).digest)"
)


@pytest.fixture
def hub_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    return tmp_path / "hub"


def put_in_cache(hub_cache, name):
    repo = hub_cache / f"models--{REPO.replace('/', '--')}"
    for path, content in {"refs/main": b"a" * 40, f"snapshots/{'a' * 40}/{name}": CONTENT}.items():
        (repo / path).parent.mkdir(parents=True)
        (repo / path).write_bytes(content)


def with_hub_at(port, home, program, timeout=30):
    """Run Python with the hub's address set to a port of our own."""
    settings = {
        "HF_ENDPOINT": f"http://127.0.0.1:{port}",
        "HF_HOME": str(home),
        "HF_HUB_OFFLINE": "0",
        "HF_HUB_ETAG_TIMEOUT": str(timeout),
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "HF_HUB_DISABLE_XET": "1",
    }
    kept = {k: v for k, v in os.environ.items() if "proxy" not in k.lower() and k[:3] != "HF_"}
    done = subprocess.run(
        [sys.executable, "-c", program], env=kept | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


class OldRelease(BaseHTTPRequestHandler):
    """A hub that has the checkpoint only under its older name."""

    def do_HEAD(self):
        found = self.path == f"/{REPO}/resolve/main/Prithvi_100M.pt"
        self.send_response(200 if found else 404)
        self.send_header("X-Repo-Commit", "a" * 40)
        self.send_header(*("ETag", '"abc"') if found else ("X-Error-Code", "EntryNotFound"))
        self.send_header("Content-Length", str(len(CONTENT) * found))
        self.end_headers()
        return found

    def do_GET(self):
        if self.do_HEAD():
            self.wfile.write(CONTENT)

    def log_message(self, *_):
        pass


@contextmanager
def serving(handler):
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        thread = threading.Thread(target=server.serve_forever)
        thread.start()
        try:
            yield server.server_port
        finally:
            server.shutdown()
            thread.join()


def test_weights_are_downloaded_once(tmp_path):
    with serving(OldRelease) as port:
        assert with_hub_at(port, tmp_path, FIND_WEIGHTS).stdout == DIGEST_LINE
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert with_hub_at(silent.getsockname()[1], tmp_path, FIND_WEIGHTS).stdout == DIGEST_LINE


def test_a_hub_that_does_not_answer_is_asked_once_and_torch_is_never_imported(tmp_path):
    program = (
        "import sys; from rsretrieval.features import load_encoder\n"
        "print(load_encoder().name, 'torch' in sys.modules)"
    )
    with socket.create_server(("127.0.0.1", 0)) as silent:
        done = with_hub_at(silent.getsockname()[1], tmp_path, program, timeout=1)
        silent.setblocking(False)
        silent.accept()[0].close()
        with pytest.raises(BlockingIOError):
            silent.accept()
    assert done.stdout == "lite False\n"
    assert "the download failed" in done.stderr


def test_a_refused_connection_is_not_reported_as_a_missing_file(tmp_path):
    program = "from rsretrieval.features import load_encoder; load_encoder()"
    with socket.socket() as closed:  # the port is ours, and nothing listens on it
        closed.bind(("127.0.0.1", 0))
        done = with_hub_at(closed.getsockname()[1], tmp_path, program)
    assert "the download failed" in done.stderr and "no such file" not in done.stderr


class SlowLink(OldRelease):
    delays = (3.5,)  # longer than the release waited

    def do_HEAD(self):
        time.sleep(sum(SlowLink.delays))
        SlowLink.delays = ()
        return super().do_HEAD()


def test_a_slow_hub_gets_the_time_that_the_user_allows(tmp_path):
    with serving(SlowLink) as port:
        assert with_hub_at(port, tmp_path, FIND_WEIGHTS).stdout == DIGEST_LINE


def test_offline_the_default_is_lite_and_says_why(hub_cache, caplog):
    assert load_encoder().name == "lite"
    assert "lite" in caplog.text and "HF_HUB_OFFLINE" in caplog.text


@pytest.mark.parametrize("name", ["Prithvi_EO_V1_100M.pt", "Prithvi_100M.pt"])
def test_cached_weights_are_tried(hub_cache, caplog, name):
    put_in_cache(hub_cache, name)
    assert load_encoder().name == "lite"
    assert f"{name} is damaged" in caplog.text


def test_a_named_model_or_named_weights_never_fall_back(hub_cache, tmp_path):
    with pytest.raises(NotFoundError, match="--weights FILE"):
        load_encoder("prithvi-100m")
    with pytest.raises(NotFoundError, match=r"absent\.pt does not exist"):
        load_encoder(weights=tmp_path / "absent.pt")


def test_the_base_install_embeds_with_lite_and_names_the_extra(tmp_path):
    write_pictures(tmp_path / "pictures", 2)
    embed = ("embed", tmp_path / "pictures", "-o")
    default = command_without_torch(*embed, tmp_path / "default")
    assert default.returncode == 0
    assert "Using the lite encoder" in default.stderr and ".[models]" in default.stderr
    named = command_without_torch(*embed, tmp_path / "named", "--model", "prithvi-100m")
    assert named.returncode == 1 and ".[models]" in named.stderr
    assert not (tmp_path / "named").exists()


def ready(listing):
    return {model["name"] for model in json.loads(listing.stdout) if model["ready"]}


def test_models_says_what_is_ready(hub_cache):
    listing = ("models", "--format", "json")
    usual = {"builtin", "lite", "efficientnet-lite0", "timm:NAME"}
    assert ready(command(*listing)) == usual
    put_in_cache(hub_cache, "Prithvi_100M.pt")
    assert ready(command(*listing)) == usual | {"prithvi-100m"}
    assert ready(command_without_torch(*listing)) == {"builtin", "lite"}
    assert "download or --weights" in command("models").stdout
