"""The timeline and the other controls. Browsers only set their values; one loop reads them and draws."""

import html
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_fit.common.errors import InputError
from lightning_fit.viewer.stage import ERROR_COLOURS, ViewerScene
from lightning_fit.viewer.takes import PlayedTake
from lightning_fit.viewer.truth import ComparedTruth

if TYPE_CHECKING:
    import viser

_SPEEDS = ("0.1", "0.25", "0.5", "1", "2", "4")
_SCALES_MM = tuple(f"{step * 10.0**power:g}" for power in range(-1, 4) for step in (1, 1.5, 2, 3, 4, 6, 8))
_SCALE_SAMPLES = 12


class Player:
    def __init__(self, server: "viser.ViserServer", take: PlayedTake, truth: ComparedTruth | None = None) -> None:
        self._server, self._take, self._truth = server, take, truth
        self._stage = ViewerScene(server, take.mesh(take.first_frame), take.observations[take.first_frame])
        self._position = 0.0
        self._sought: list[int] = []
        self._drawn: list[object] = []

        gui, moves, known = server.gui, take.frames > 1, truth is not None
        observed = take.observations.in_space or take.observations.cameras > 0
        self.frame = gui.add_slider("Frame", 0, max(take.frames - 1, 1), 1, 0, visible=moves)
        self.frame.on_update(self._note_seek)
        self.playing = gui.add_checkbox("Play", moves, visible=moves)
        self.speed = gui.add_dropdown("Speed", _SPEEDS, initial_value="1", visible=moves)
        self.follow = gui.add_checkbox("Follow", True, visible=moves)
        self.observations = gui.add_checkbox("Observations", observed, visible=observed)
        self.contacts = gui.add_checkbox("Contacts", take.has_contacts, visible=take.has_contacts)
        self.see_through = gui.add_checkbox("See through", take.observations.in_space and not known)
        self.colours = gui.add_checkbox("Error colours", known, visible=known)
        self.show_truth = gui.add_checkbox("Truth", False, visible=known)
        self.alignment = gui.add_dropdown("Align", truth.alignments if truth else ("None",), visible=known)
        self.scale = gui.add_dropdown("Scale, mm", _SCALES_MM, visible=known)
        self.status = gui.add_html("")
        self._aligned_by: str | None = None
        self.advance(0)

    def advance(self, seconds: float) -> None:
        """Let this much time pass, and draw if anything has changed. Frames are skipped to keep the true speed."""
        take = self._take
        sought, self._sought = self._sought, []
        if sought or self.frame.value != int(self._position):
            self._position = float(min(max(sought[-1] if sought else self.frame.value, 0), take.frames - 1))
            self.playing.value, self.frame.value = False, int(self._position)  # type: ignore[misc]
        elif self.playing.value:
            self._position = (self._position + seconds * take.fps * float(self.speed.value)) % take.frames
            self.frame.value = int(self._position)  # type: ignore[misc]  # mypy misses viser's setter
        if self._truth is not None and self._aligned_by != self.alignment.value:
            self._aligned_by = self.alignment.value
            self.scale.value = self._fitting_scale(self._truth)  # type: ignore[misc]
        switches = (self.follow, self.observations, self.contacts, self.see_through, self.colours, self.show_truth)
        wanted = [int(self._position), self.alignment.value, self.scale.value, *(switch.value for switch in switches)]
        if wanted != self._drawn:
            self._drawn = wanted
            try:
                report = self._draw(int(self._position))
            except InputError as error:
                self.playing.value = False  # type: ignore[misc]
                report = f'<p style="color:#c92a2a">{html.escape(str(error))}</p>'
            self.status.content = f'<div style="padding:0 .75em .5em;font-size:.8em">{report}</div>'

    async def _note_seek(self, event: "viser.GuiEvent[Any]") -> None:
        """A frame that was typed or dragged to is kept here, where playback cannot write over it."""
        if event.client is not None:
            self._sought.append(event.target.value)

    def _draw(self, frame: int) -> str:
        take, stage, scale = self._take, self._stage, float(self.scale.value)
        mesh = take.mesh(frame)
        compared = self._truth.compare(mesh, frame, self.alignment.value) if self._truth else None
        shares = 1000 * compared.errors / scale if compared and self.colours.value else None
        names, planted = take.planted(frame) if self.contacts.value else ([], None)
        with self._server.atomic():
            if self.follow.value:
                stage.follow(mesh)
            stage.draw_body(mesh, shares, self.see_through.value)
            stage.draw_contacts(None if planted is None else mesh.vertices[planted])
            stage.draw_truth(compared.truth if compared and self.show_truth.value else None)
            stage.draw_observations(take.observations[frame] if self.observations.value else None, mesh)

        if take.unrelated_rows:
            report = f"Row {frame:,}; there are {take.frames:,}"
        else:
            report = f"{frame / take.fps:.2f} s of {take.frames / take.fps:.2f} s, at {take.fps:.4g} fps"
        report += "".join(f"<br>Planted: {person}" for person in names)
        if compared:
            mean, worst = 1000 * compared.errors.mean(), 1000 * compared.errors.max()
            report += f"<br>Error, {compared.measure}:<br>mean {mean:,.1f} mm, largest {worst:,.1f} mm"
        return report + ("" if shares is None else _legend(scale))

    def _fitting_scale(self, truth: ComparedTruth) -> str:
        """The least scale that holds nearly all errors of frames from the first to the last."""
        errors = [np.zeros(1)]
        for frame in np.unique(np.linspace(0, self._take.frames - 1, _SCALE_SAMPLES).round().astype(int)).tolist():
            try:
                errors.append(truth.compare(self._take.mesh(frame), frame, self.alignment.value).errors)
            except InputError:
                continue  # it is reported when it is shown
        usual = 1000 * np.percentile(np.concatenate(errors), 95)
        return next((scale for scale in _SCALES_MM if float(scale) >= usual), _SCALES_MM[-1])


def _legend(scale: float) -> str:
    bands = "".join(f'<span style="flex:1;background:rgb({r},{g},{b})"></span>' for r, g, b in ERROR_COLOURS)
    marks = "".join(f"<span>{mark}</span>" for mark in (0, f"{scale / 2:g}", f"{scale:g} mm"))
    return (
        f'<div style="display:flex;height:1em;margin-top:.5em">{bands}</div>'
        f'<div style="display:flex;justify-content:space-between">{marks}</div>'
    )
