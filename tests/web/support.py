"""A real server, in a process of its own."""

import os
import re
import subprocess
import sys
import time
from http.client import HTTPConnection
from pathlib import Path

RESTORE = Path(__file__).parents[2] / "scripts" / "restore.py"
PATIENCE = 240  # seconds; only a failing test waits this long
MOST_MEGABYTES = 1


class Server:
    def __init__(self, folder):
        self.home = folder / "home"
        self.temporary = folder / "temporary"
        self._log = folder / "errors.txt"
        self.home.mkdir(exist_ok=True)
        self.temporary.mkdir(exist_ok=True)

    def __enter__(self):
        environment = os.environ | {"TMPDIR": str(self.temporary)}
        environment.pop("PYTEST_CURRENT_TEST", None)  # NiceGUI would behave differently
        command = [sys.executable, RESTORE, "web", "--port", "0", "--no-browser", "--max-upload", str(MOST_MEGABYTES)]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                command, cwd=self.home, env=environment, stdout=subprocess.PIPE, stderr=log, text=True
            )
        found = re.search(r"http://127\.0\.0\.1:(\d+)/\?token=(\w+)", self.process.stdout.readline())
        assert found, self.errors()
        self.address = found[0]
        self.port = int(found[1])
        self.prefix = f"/{found[2]}"
        return self

    def __exit__(self, *_):
        self.process.terminate()
        try:
            self.process.communicate(timeout=PATIENCE)
        finally:
            self.process.kill()

    def errors(self):
        return self._log.read_text()

    def files(self):
        """The names of all that the tabs hold. Folders may vanish meanwhile."""
        return sorted(name for _, _, names in os.walk(self.temporary) for name in names)

    def ask(self, method, path, body=None, headers=None, *, has_token=True):
        path = self.prefix * has_token + path
        connection = HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        try:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            response.text = response.read().decode(errors="replace")
            return response
        finally:
            connection.close()

    def open_tab(self):
        """Its secret address."""
        return re.search(r"/tab/[\w-]+", self.ask("GET", "/").text)[0]


def eventually(is_true):
    deadline = time.monotonic() + PATIENCE
    while not is_true():
        assert time.monotonic() < deadline
        time.sleep(0.1)
