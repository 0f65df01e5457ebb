"""Where optical markers go on a body, and what the common marker sets call them.

A site is defined by anatomy, not by a vertex, so one table serves every body: start part of the way from one landmark
to another, inside the body in its T-pose, and go in a direction until the skin. The table is model-labelled from the
marker sets' published descriptions. Fitting refines each site for each recording.
"""

from typing import NamedTuple

_FIRM, _LOOSE, _ANYWHERE = 0.015, 0.035, 0.08
_ON_SKIN, _ON_CLOTHES, _ON_A_WAND = 0.004, 0.01, 0.025


class Site(NamedTuple):
    """Landmarks are joints or keypoints; `hips`, `shoulders` and `ears` are midpoints. Paired sites give the left."""

    start: str
    end: str
    fraction: float
    direction: tuple[float, float, float]
    labels: str
    """Without the side's letter, separated by spaces."""
    slide: float = _FIRM
    """How far along the skin, in metres, laboratories differ in placing it."""
    lift: float = _ON_SKIN
    """How much its height above the skin varies."""


_CENTRAL = {
    "head_top": Site("ears", "head_top", 0.5, (0, 1, 0), "HeadTop THEAD ARIEL", _LOOSE, _ON_CLOTHES),
    "forehead": Site("ears", "head_top", 0.5, (0, 0, 1), "HeadFront FHEAD", _LOOSE, _ON_CLOTHES),
    "c7": Site("hips", "shoulders", 1.12, (0, 0.2, -1), "C7 CV7 BackTop"),
    "t2": Site("hips", "shoulders", 1.05, (0, 0, -1), "T2 TV2"),
    "t7": Site("hips", "shoulders", 0.78, (0, 0, -1), "T7 TV7 T8 MAI", _LOOSE),
    "t10": Site("hips", "shoulders", 0.66, (0, 0, -1), "T10", _LOOSE),
    "sacrum": Site("hips", "shoulders", 0.17, (0, 0, -1), "SACR SACRUM MBWT", lift=_ON_CLOTHES),
    "jugular_notch": Site("hips", "shoulders", 1.0, (0, 0, 1), "CLAV SJN"),
    "chest": Site("hips", "shoulders", 0.9, (0, 0, 1), "Chest", _LOOSE),
    "xiphoid": Site("hips", "shoulders", 0.68, (0, 0, 1), "STRN SXS XYPH", _LOOSE, _ON_CLOTHES),
}

_PAIRED = {
    "head_front": Site("ears", "head_top", 0.5, (0.7, 0, 1), "FHD AH", _LOOSE, _ON_CLOTHES),
    "head_back": Site("ears", "head_top", 0.35, (0.9, 0, -1), "BHD PH", _LOOSE, _ON_CLOTHES),
    "head_side": Site("ears", "head_top", 0.4, (1, 0, 0), "HEAD", _LOOSE, _ON_CLOTHES),
    "scapula": Site("hips", "shoulders", 0.84, (0.7, 0, -1), "BAK BAC", _ANYWHERE),
    "back": Site("hips", "shoulders", 0.68, (0.7, 0, -1), "Back", _LOOSE),
    "asis": Site("hips", "shoulders", 0.15, (1.1, 0, 1), "ASI ASIS IAS", lift=_ON_CLOTHES),
    "psis": Site("hips", "shoulders", 0.19, (0.45, 0, -1), "PSI PSIS IPS", lift=_ON_CLOTHES),
    "waist_front": Site("hips", "shoulders", 0.12, (1.3, 0, 1), "FWT WaistFront", _LOOSE, _ON_CLOTHES),
    "waist_back": Site("hips", "shoulders", 0.19, (0.6, 0, -1), "BWT WaistBack", _LOOSE, _ON_CLOTHES),
    "acromion": Site("shoulder", "shoulders", 0.08, (0, 1, 0), "SHO CAJ ACR ShoulderTop"),
    "shoulder_front": Site("shoulder", "shoulders", 0.05, (0, 0.2, 1), "FSH", _LOOSE),
    "shoulder_back": Site("shoulder", "shoulders", 0.1, (0, 0.2, -1), "BSH ShoulderBack", _LOOSE),
    "upper_arm": Site("shoulder", "elbow", 0.55, (0, 1, -0.5), "UPA UA UArmHigh DELT", _ANYWHERE),
    "elbow_outer": Site("shoulder", "elbow", 1.0, (0, 1, -0.5), "ELB HLE LEE AEL ElbowOut"),
    "elbow_inner": Site("shoulder", "elbow", 1.0, (0, -1, -0.2), "ELBIN HME MEE IEL"),
    "forearm": Site("elbow", "wrist", 0.5, (0, 1, -0.3), "FRM FRA FArm", _ANYWHERE),
    "wrist_thumb": Site("elbow", "wrist", 0.95, (0, 0.6, 1), "WRA IWR RSP WTS WristIn", lift=_ON_A_WAND),
    "wrist_pinky": Site("elbow", "wrist", 0.95, (0, 0.6, -1), "WRB OWR USP WPS WristOut", lift=_ON_A_WAND),
    "hand": Site("wrist", "middle_tip", 0.38, (0, 1, 0), "FIN HM2"),
    "hand_thumb": Site("wrist", "index_tip", 0.42, (0, 1, 0.3), "IHAND HTS HandIn"),
    "hand_pinky": Site("wrist", "pinky_tip", 0.45, (0, 1, -0.3), "OHAND HPS HandOut"),
    "trochanter": Site("hip", "knee", 0.03, (1, 0, -0.1), "FTC GTRO", _LOOSE),
    "thigh": Site("hip", "knee", 0.6, (1, 0, 0.1), "THI TH", _ANYWHERE, _ON_A_WAND),
    "thigh_front": Site("hip", "knee", 0.55, (0.2, 0, 1), "Thigh", _ANYWHERE),
    "knee_outer": Site("hip", "knee", 1.0, (1, 0, -0.1), "KNE FLE LEK KneeOut"),
    "knee_inner": Site("hip", "knee", 1.0, (-1, 0, -0.1), "KNM KNI FME MKNE"),
    "tibial_tuberosity": Site("knee", "ankle", 0.16, (0, 0, 1), "TTC"),
    "fibula_head": Site("knee", "ankle", 0.13, (1, 0, -0.4), "FAX"),
    "shank": Site("knee", "ankle", 0.5, (1, 0, 0), "TIB SHN", _ANYWHERE, _ON_A_WAND),
    "shin": Site("knee", "ankle", 0.45, (0.2, 0, 1), "Shin SK ATI", _ANYWHERE),
    "ankle_outer": Site("knee", "ankle", 1.0, (1, 0, -0.2), "ANK FAL LM AnkleOut"),
    "ankle_inner": Site("knee", "ankle", 0.98, (-1, 0, 0.2), "MED TAM MM MANK"),
    "heel": Site("ankle", "heel", 0.6, (0, 0, -1), "HEE FCC Heel", lift=_ON_CLOTHES),
    "forefoot": Site("ankle", "foot", 0.9, (-0.2, 1, 0.3), "TOE FM2", lift=_ON_CLOTHES),
    "metatarsal_1": Site("ankle", "foot", 0.9, (-1, 0.4, 0.2), "MT1 FM1 ToeIn", lift=_ON_CLOTHES),
    "metatarsal_5": Site("ankle", "foot", 0.85, (1, 0.1, -0.1), "MT5 FM5 ToeOut", lift=_ON_CLOTHES),
    "toe_tip": Site("foot", "big_toe", 0.7, (0, 1, 0.5), "ToeTip", lift=_ON_CLOTHES),
}


def _sided(site: Site, side: str) -> Site:
    start, end = (name if name in _MIDLINE else f"{side}_{name}" for name in (site.start, site.end))
    x, y, z = site.direction
    letter = side[0].upper()
    labels = [_IRREGULAR.get(label, "{S}" + label).format(S=letter, Side=side.title()) for label in site.labels.split()]
    return site._replace(start=start, end=end, direction=(x if side == "left" else -x, y, z), labels=" ".join(labels))


_MIDLINE = ("hips", "shoulders", "ears", "head_top")
_IRREGULAR = {"WaistFront": "Waist{S}Front", "WaistBack": "Waist{S}Back", "Back": "Back{Side}"}

SITES: dict[str, Site] = _CENTRAL | {
    f"{side}_{name}": _sided(site, side) for name, site in _PAIRED.items() for side in ("left", "right")
}
