"""Serving a take to browsers on this machine, and to no others."""

import io
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lightning_fit.common.errors import require
from lightning_fit.viewer.player import Player
from lightning_fit.viewer.takes import open_take
from lightning_fit.viewer.truth import ComparedTruth

if TYPE_CHECKING:
    import viser

HOST = "127.0.0.1"

_TICK = 1 / 30


class Viewer(NamedTuple):
    server: "viser.ViserServer"
    player: Player

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.server.get_port()}"

    def run(self, stop: threading.Event | None = None) -> None:
        """Play until `stop` is set, or until Ctrl-C. Time stands still while no browser is looking."""
        stop, before = stop or threading.Event(), time.monotonic()
        while not stop.wait(max(before + _TICK - time.monotonic(), _TICK / 10)):
            now = time.monotonic()
            self.player.advance(now - before if self.server.get_clients() else 0)
            before = now


@contextmanager
def open_viewer(
    source: str | Path,
    *,
    truth: str | Path | None = None,
    body: str | Path | None = None,
    fps: float | None = None,
    port: int = 0,
) -> Iterator[Viewer]:
    """A server that shows the first frame. A `port` that is taken gives way to the next, and 0 means any."""
    viser = require("viser", "view")
    take = open_take(source, body, fps)
    known = None if truth is None else ComparedTruth(take, open_take(truth, body))
    take.mesh(take.first_frame)  # a bad file is refused before anything listens

    with redirect_stdout(io.StringIO()):
        server = viser.ViserServer(HOST, port, label=take.path.resolve().name, verbose=False)
    try:
        # Hiding the button is not enough: any client can ask for a public tunnel.
        server.request_share_url = lambda verbose=True: None
        server.gui.configure_theme(show_logo=False, show_share_button=False)
        server.gui.main_panel.dock_right()
        yield Viewer(server, Player(server, take, known))
    finally:
        with redirect_stdout(io.StringIO()):
            server.stop()
