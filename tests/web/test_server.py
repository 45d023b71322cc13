"""What the server lets in, and what it leaves behind."""

import signal
import socket
import sys
from urllib.parse import quote

import psutil
import pytest

from pnp.cli import main
from tests.web.support import MOST_MEGABYTES, PATIENCE, Server

SOCKET = "/_nicegui_ws/socket.io/?EIO=4&transport=websocket"
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


def test_it_listens_on_loopback_only(server):
    connections = psutil.Process(server.process.pid).net_connections()
    listening = [tuple(each.laddr) for each in connections if each.status == psutil.CONN_LISTEN]
    assert listening == [("127.0.0.1", server.port)]


@pytest.mark.parametrize(
    ("host", "origin", "is_welcome"),
    [
        ("127.0.0.1:{}", None, True),
        ("localhost:{}", "http://localhost:{}", True),
        ("other.invalid:{}", None, False),
        ("other.invalid:{}", "http://other.invalid:{}", False),
        ("localhost.other.invalid:{}", None, False),
        ("127.0.0.1:{}", "http://other.invalid", False),
        ("127.0.0.1:{}", "http://127.0.0.1:1", False),
        ("127.0.0.1:{}", "null", False),
    ],
)
def test_other_hosts_and_origins_are_refused(server, host, origin, is_welcome):
    headers = {"Host": host.format(server.port)}
    if origin:
        headers["Origin"] = origin.format(server.port)
    page = server.ask("GET", "/assets/icon.svg", headers=headers)
    websocket = server.ask("GET", SOCKET, headers=headers | UPGRADE)
    assert (page.status, websocket.status) == ((200, 101) if is_welcome else (403, 403))


def test_nothing_is_answered_without_the_token(server):
    tab = server.open_tab()
    wrong = "0" * (len(server.prefix) - 1)
    for path in ("/", "/?token=", f"/?token={wrong}", f"/{wrong}/", "/assets/icon.svg", f"{tab}/before"):
        assert server.ask("GET", path, has_token=False).status == 403
    assert server.ask("GET", SOCKET, headers=UPGRADE, has_token=False).status == 403
    assert server.ask("PUT", f"{tab}/uploads/a?name=stray.bin", b"x", has_token=False).status == 403
    assert "stray.bin" not in server.files()

    entry = server.ask("GET", f"/?token={server.prefix[1:]}", has_token=False)
    assert entry.headers["Location"] == f"{server.prefix}/"


def test_the_address_that_opens_the_browser_works_once():
    pytest.importorskip("nicegui", reason="needs the web extra")
    from pnp.web.guard import Keys

    keys = Keys()
    launch_token = keys.launch_token
    assert [keys.admits(token) for token in (launch_token, launch_token, keys.token, keys.token)] == [1, 0, 1, 1]
    assert Keys().token != keys.token


def test_the_browser_is_told_to_load_nothing_from_elsewhere(server):
    policy = server.ask("GET", "/").headers["Content-Security-Policy"]
    assert "default-src 'self';" in policy and "frame-ancestors 'none'" in policy and "*" not in policy


def test_an_upload_over_the_limit_is_refused_and_removed(server):
    tab = server.open_tab()
    over_half = bytes(MOST_MEGABYTES * 500_001)
    assert server.ask("PUT", f"{tab}/uploads/a?name=first.bin", over_half).status == 204
    assert "first.bin" in server.files()
    refusal = server.ask("PUT", f"{tab}/uploads/a?name=second.bin", over_half)
    assert refusal.status == 413 and f"at most {MOST_MEGABYTES} MB" in refusal.text
    assert not {"first.bin", "second.bin"} & set(server.files())


@pytest.mark.parametrize("name", ["../../odd.bin", "/odd.bin", "a/../odd.bin"])
def test_a_name_cannot_lead_out_of_its_folder(server, name):
    tab = server.open_tab()
    assert server.ask("PUT", f"{tab}/uploads/a?name={quote(name)}", b"x").status == 204
    assert len(list(server.temporary.glob("*/*/[0-9]*/**/odd.bin"))) == 1
    server.ask("POST", f"{tab}/close?visit=1")
    assert "odd.bin" not in server.files()
    assert server.ask("PUT", f"{tab}/uploads/b?name=late.bin", b"x").status == 404


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_closing_the_terminal_leaves_no_file(tmp_path):
    pytest.importorskip("nicegui", reason="needs the web extra")
    with Server(tmp_path) as server:
        server.ask("PUT", f"{server.open_tab()}/uploads/a?name=kept.bin", b"x")
        assert server.files() == ["kept.bin"]
        server.process.send_signal(signal.SIGHUP)
        assert server.process.wait(PATIENCE) == 0
    assert [*server.temporary.iterdir(), *server.home.iterdir()] == []
    assert server.errors() == ""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_what_a_killed_server_left_is_cleared_and_a_running_ones_is_not(tmp_path):
    pytest.importorskip("nicegui", reason="needs the web extra")
    with Server(tmp_path) as killed:
        killed.ask("PUT", f"{killed.open_tab()}/uploads/a?name=left.bin", b"x")
        (killed.temporary / "pnp-restore-mine").mkdir()
        (killed.temporary / "pnp-restore-mine" / "mine.bin").touch()
        with Server(tmp_path) as running:
            running.ask("PUT", f"{running.open_tab()}/uploads/a?name=used.bin", b"x")
            assert running.files() == ["left.bin", "mine.bin", "used.bin"]
            killed.process.kill()
            killed.process.wait()
            with Server(tmp_path) as later:
                assert later.files() == ["mine.bin", "used.bin"]


def test_a_taken_port_is_named(capsys):
    pytest.importorskip("nicegui", reason="needs the web extra")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert main(["web", "--port", str(port)]) == 2
    assert f"Port {port} cannot be used" in capsys.readouterr().err


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "nicegui", None)
    assert main(["web"]) == 2
    assert "pip install nicegui" in capsys.readouterr().err
