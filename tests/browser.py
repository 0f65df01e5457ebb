"""Headless Chromium, driven over WebDriver on loopback. It can resolve no other host."""

import http.client
import json
import os
import re
import shutil
import subprocess
from contextlib import contextmanager

import pytest

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def open_browser(folder, *more_flags):
    """Sends a WebDriver command to a new session."""
    chromium, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    flags = [*FLAGS, *more_flags, f"--user-data-dir={folder / 'profile'}", *["--no-sandbox"] * is_root]

    def send(path, method="POST", **body):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=300)
        connection.request(method, path, json.dumps(body))
        with connection.getresponse() as response:
            value = json.load(response)["value"]
        connection.close()
        if response.status != 200 and value["error"] == "timeout":
            raise TimeoutError(value["message"])
        assert response.status == 200, value
        return value

    with subprocess.Popen([driver, "--port=0"], stdout=subprocess.PIPE, text=True) as process:
        try:
            port = next(int(match[1]) for line in process.stdout if (match := re.search(r"fully on port (\d+)", line)))
            wanted = {
                "goog:chromeOptions": {"binary": chromium, "args": flags},
                "goog:loggingPrefs": {"browser": "ALL", "performance": "ALL"},
            }
            session = "/session/" + send("/session", capabilities={"alwaysMatch": wanted})["sessionId"]
            try:
                yield lambda path, **body: send(f"{session}/{path}", **body)
            finally:
                send(session, "DELETE")
        finally:
            process.terminate()
