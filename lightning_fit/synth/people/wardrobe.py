"""Choosing what a person wears. Every choice is open to everyone; gender only changes the odds.

| `Layer` | Kinds |
|---|---|
| `HAIR` | bald, shaved, balding, short, mop, afro, bun, ponytail, bob, long |
| `TOP` | T-shirt, vest, crop top, shirt, sweater, hoodie; a jacket or padded coat over it, open or closed |
| `BOTTOM` | jeans, trousers, joggers, leggings, shorts |
| `SHOES` | trainers, leather shoes, boots, sandals, or none |
| `ACCESSORY` | socks, belt, watch, bracelet, ring, gloves, backpack, cap or hat, glasses, face mask |
"""

from collections.abc import Callable, Mapping

import numpy as np

from lightning_fit.synth.people.accessories import (
    Backpack,
    Belt,
    Bracelet,
    FaceMask,
    Glasses,
    Gloves,
    Hat,
    Ring,
    Socks,
    Watch,
)
from lightning_fit.synth.people.assets import Assets
from lightning_fit.synth.people.clothes import Bottom, Shoes, Top
from lightning_fit.synth.people.hair import Hair
from lightning_fit.synth.people.items import Item, Layer
from lightning_fit.synth.people.paint import Colour, pick

# fmt: off
# The odds for men and for women. Neutral people have their sum.
_HAIR = {
    "bald": (7, 0.3), "shaved": (14, 2), "balding": (8, 0.1), "short": (48, 8), "mop": (12, 7), "afro": (4, 6),
    "bun": (2, 13), "ponytail": (1, 16), "bob": (2, 18), "long": (2, 30),
}
_TOPS = {
    "t-shirt": (46, 40), "vest": (7, 15), "crop": (0.2, 7), "shirt": (22, 16), "sweater": (14, 14), "hoodie": (11, 8),
}
# fmt: on
_COATS = {None: 76, "jacket": 17, "padded": 7}
_BOTTOMS = {"jeans": (30, 28), "trousers": (27, 20), "joggers": (13, 10), "leggings": (2, 20), "shorts": (28, 22)}
_SHOES = {"trainers": 55, "leather": 20, "boots": 11, "sandals": 6, None: 8}
_Chances = dict[Callable[[np.random.Generator], Item], float]
_UNDER_SLEEVES: _Chances = {Watch: 0.25, Bracelet: 0.15, Ring: 0.2, Gloves: 0.06}
_ON_THE_FACE: _Chances = {Glasses: 0.2, FaceMask: 0.02}
_BACKPACK, _HAT, _TUCKED = 0.06, 0.14, 0.25
_OWN_ITEM, _OWN_ACCESSORY = 0.5, 0.25


def choose_outfit(
    rng: np.random.Generator, gender: str, skin: Colour, hair: Colour, assets: Assets, clothed: bool
) -> tuple[Item, ...]:
    """Hair and, if `clothed`, a top, a bottom and whatever else comes up, innermost first."""

    def kind(odds: Mapping[str, tuple[float, float]]) -> str:
        share = {"male": 0.0, "female": 1.0}.get(gender, 0.5)
        return pick(rng, {name: men + share * (women - men) for name, (men, women) in odds.items()})

    def own(layer: Layer, chance: float = _OWN_ITEM) -> list[Item]:
        items = [item for item in assets.items if item.layer == layer]
        return [items[rng.integers(len(items))]] if items and rng.random() < chance else []

    style = kind(_HAIR)
    hairdo = own(Layer.HAIR) or ([] if style == "bald" else [Hair(rng, style, hair, skin)])
    if not clothed:
        return tuple(hairdo)

    shoes = pick(rng, _SHOES)
    feet: list[Item] = [Socks(rng)] if shoes != "sandals" and rng.random() < 0.6 else []
    feet += own(Layer.SHOES) or ([Shoes(rng, shoes)] if shoes else [])
    top, bottom = Top(rng, kind(_TOPS), assets.fabrics), Bottom(rng, kind(_BOTTOMS), assets.fabrics)
    if top.kind != "crop":
        top.hem = min(top.hem, bottom.waist - 0.04)
    belted = bottom.kind in ("jeans", "trousers") and rng.random() < 0.6
    upper, lower = own(Layer.TOP) or [top], own(Layer.BOTTOM) or [bottom, *([Belt(rng, bottom.waist)] * belted)]
    tucked = top.kind in ("t-shirt", "vest", "shirt") and rng.random() < _TUCKED
    if tucked and lower[0] is bottom:
        top.hem, top.looseness = bottom.waist - 0.04, 0.7 * top.looseness

    items = [make(rng) for make, chance in _UNDER_SLEEVES.items() if rng.random() < chance]
    outfit = [*items, *feet, *(upper + lower if tucked else lower + upper)]
    if coat := pick(rng, _COATS):
        outfit.append(Top(rng, coat, assets.fabrics))
    if rng.random() < _BACKPACK:
        outfit.append(Backpack(rng))
    outfit += [make(rng) for make, chance in _ON_THE_FACE.items() if rng.random() < chance]
    outfit += hairdo
    if style not in ("afro", "bun") and rng.random() < _HAT:
        outfit.append(Hat(rng))
    return (*outfit, *own(Layer.ACCESSORY, _OWN_ACCESSORY))
