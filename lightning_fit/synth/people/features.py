"""What is drawn on bare skin: eyes, brows, lips, teeth and beard; palms and nails."""

import numpy as np

from lightning_fit.synth.people.chart import EYES, WRIST, Field, SkinSites
from lightning_fit.synth.people.items import Finish
from lightning_fit.synth.people.paint import Colour, Colours, Noise, blend, fill, pick, pick_colour, ramp, rgb
from lightning_fit.synth.people.skin import Complexion, Skin

_BROWN_EYES = {(48, 30, 22): 3, (86, 54, 32): 2}
_LIGHT_EYES = {(92, 120, 146): 3, (96, 112, 78): 1.5, (118, 96, 56): 1.5}
_LIPSTICKS = {(165, 36, 48): 2, (190, 96, 108): 2, (112, 44, 56): 1}
_BEARDED = {"male": 0.55, "female": 0.0}
_MADE_UP = {"male": 0.02, "female": 0.45}
_NAILS = np.array([[0.787, 0.053], [0.859, -0.006], [0.867, -0.047], [0.853, -0.073], [0.813, -0.1]], np.float32)
"""X and Z."""
_MOUTH = 0.3845


class Features:
    """One person's bare surface. Bodies without `eyeballs` have their eyes painted on the lids."""

    def __init__(self, rng: np.random.Generator, skin: Skin, hair: Colour, gender: str, eyeballs: bool) -> None:
        self.skin, self.hair, self.eyeballs = skin, hair, eyeballs
        tone, made_up = skin.face.mean, rng.random() < _MADE_UP.get(gender, 0.2)
        self.iris = pick_colour(rng, _LIGHT_EYES if rng.random() < 1.5 * (tone.mean() - 0.45) else _BROWN_EYES)
        lips = tone * np.array([0.9, 0.7, 0.76], np.float32) ** rng.uniform(0.7, 1.3)
        self.lips = pick_colour(rng, _LIPSTICKS) if made_up and rng.random() < 0.6 else lips
        self.nails = pick_colour(rng, _LIPSTICKS) if made_up else (tone + rgb(235, 190, 180)) / 2
        self.liner, self.shadow = rng.uniform(1.3, 1.5) + 0.3 * made_up, rng.uniform(0.08, 0.22) + 0.15 * made_up
        self.brow_width = rng.uniform(0.002, 0.0036) + 0.001 * (gender == "male")
        self.brow_height, self.brow_density = rng.uniform(0.4705, 0.474), rng.uniform(0.6, 0.95)
        self.beard = (
            pick(rng, {"full": 5, "goatee": 1, "moustache": 1}) if rng.random() < _BEARDED.get(gender, 0.2) else None
        )
        self.beard_density, self.blush, self.age = rng.uniform(0.2, 0.95), rng.uniform(0, 0.35), rng.random() ** 2
        self.roughness, self._bristles = rng.uniform(0.42, 0.62), Noise(rng, (0.003, 0.006, 0.003))

    def paint(self, sites: SkinSites) -> Finish:
        side, y, z = sites.folded
        colours, roughness = self.skin(sites), np.full(len(sites), self.roughness, np.float32)
        ids = np.flatnonzero((y > 0.32) & (z > 0.02))
        face, head = colours[:, ids], sites[ids]
        if isinstance(self.skin.face.texture, Complexion):  # A user's texture has its own brows and lips.
            self._paint_face(face, head)
        roughness[ids[self._paint_eyes(face, head)]] = 0.15
        self._paint_mouth(face, head)
        colours[:, ids] = face

        ids = np.flatnonzero(side > WRIST)
        colours[:, ids] = self._paint_hands(colours[:, ids], sites[ids])
        return Finish(colours, roughness)

    def _paint_face(self, colours: Colours, sites: SkinSites) -> None:
        side, y, z = sites.folded
        tone, front, bristles = self.skin.face.mean, ramp(z, 0.08, 0.095), self._bristles(sites)
        rosy = np.maximum(ramp(np.hypot(side - 0.045, y - 0.42), 0.03, 0), ramp(z, 0.128, 0.145))
        blend(colours, tone * rgb(250, 195, 195), self.blush * rosy)
        lines = ramp(np.sin(y * 620 + 300 * side**2), 0.4, 1) * ramp(np.abs(y - 0.497), 0.02, 0.01)
        smile = ramp(np.abs(side - 0.021 - 0.42 * (0.415 - y)), 0.004, 0) * ramp(np.abs(y - 0.398), 0.022, 0.012)
        colours *= 1 - front * (0.08 * self.age * lines + (0.04 + 0.12 * self.age) * smile)

        if self.beard:
            blend(colours, self.hair * 0.85, (self._beard(sites) * (self.beard_density + 0.06 * bristles)).clip(0, 1))
        lips = np.hypot(side / 0.0245, (y - _MOUTH + 0.0006) / 0.0096) + 0.12 * ramp(side, 0.004, 0) * (y > _MOUTH)
        blend(colours, self.lips, front * ramp(lips, 1.08, 0.88))
        colours *= 1 - 0.45 * front * ramp(np.abs(y - _MOUTH - 0.0005), 0.002, 0.0004) * ramp(side, 0.027, 0.023)
        nostril = np.hypot((side - 0.009) / 0.0055, (z - 0.129) / 0.006)
        colours *= 1 - 0.6 * ramp(nostril, 1.1, 0.5) * ramp(np.abs(y - 0.412), 0.007, 0.004)

        eye = _almond(sites)
        blend(colours, tone * rgb(150, 125, 130), 2 * self.shadow * front * ramp(eye, 3.0, 1.0))
        lashes = np.where(y > EYES - 0.001, 0.9, 0.4) * ramp(eye, self.liner, self.liner - 0.35)
        blend(colours, rgb(28, 20, 18), front * lashes)
        arch = self.brow_height - np.where(side > 0.032, 17, 4) * (side - 0.032) ** 2
        brow = ramp(np.abs(y - arch) / (self.brow_width * (1.25 - 0.7 * ramp(side, 0.025, 0.056))), 1.3, 0.6)
        brow *= front * ramp(side, 0.005, 0.012) * ramp(side, 0.058, 0.05) * (self.brow_density + 0.12 * bristles)
        blend(colours, np.minimum(self.hair, tone) * 0.7, brow.clip(0, 1))

    def _beard(self, sites: SkinSites) -> Field:
        side, y, z = sites.folded
        cheek_line = 0.405 - 0.008 * ramp(side, 0.012, 0.03) + 0.04 * ramp(side, 0.04, 0.072)
        beard = ramp(y - cheek_line, 0.005, -0.01) * ramp(y + 0.3 * z, 0.35, 0.37) * ramp(z, 0.035, 0.06)
        if self.beard != "full":
            beard *= ramp(side, 0.033, 0.026)
        return beard * ramp(y, 0.382, 0.388) if self.beard == "moustache" else beard

    def _paint_eyes(self, colours: Colours, sites: SkinSites) -> np.ndarray:
        """Returns the sites that it painted."""
        ids = np.flatnonzero(sites.eyeball if self.eyeballs else (_almond(sites) < 0.95) & (sites.position[2] > 0.09))
        side, y, _ = sites[ids].folded
        radius, eyes = np.hypot(side - 0.03, y - EYES), fill(rgb(208, 198, 190), sites[ids])
        blend(eyes, rgb(190, 140, 130), ramp(radius, 0.009, 0.016))
        blend(eyes, self.iris * 0.5, ramp(radius, 0.0064, 0.0057))
        blend(eyes, self.iris, ramp(radius, 0.0056, 0.0045))
        blend(eyes, rgb(10, 9, 9), ramp(radius, 0.0025, 0.0019))
        colours[:, ids] = eyes
        return ids

    def _paint_mouth(self, colours: Colours, sites: SkinSites) -> None:
        """The mesh has no teeth, so they are painted on the lining just behind the lips."""
        side, y, z = sites.folded
        depth = 0.129 - 14 * side**2 - z
        inside = ramp(sites.hidden, 0.5, 1) * (y < 0.404) * (z > 0.04)
        blend(colours, rgb(92, 34, 36), inside * ramp(depth, 0.001, 0.004))
        teeth = ramp(depth, 0.003, 0.006) * ramp(depth, 0.028, 0.02)
        blend(colours, rgb(225, 218, 200), inside * teeth)

    def _paint_hands(self, colours: Colours, sites: SkinSites) -> Colours:
        side, _, z = sites.folded
        palm = ramp(sites.upward, 0.1, -0.5) * ramp(side, WRIST, WRIST + 0.025)
        blend(colours, (self.skin.face.mean + rgb(226, 170, 150)) / 2, 0.8 * palm)
        nail = np.hypot(side - _NAILS[:, :1], z - _NAILS[:, 1:]).min(axis=0)
        blend(colours, self.nails, ramp(nail, 0.0068, 0.005) * ramp(sites.upward, 0.1, 0.4))
        return colours


def _almond(sites: SkinSites) -> Field:
    """1 on the rim of the eyelids, and 0 at the pupil."""
    side, y, _ = sites.folded
    return np.hypot((side - 0.0295) / 0.0138, (y - EYES + 0.0006 - 0.08 * (side - 0.03)) / 0.0048)
