"""Where optical markers go on a body, and what the common marker sets call them.

A site is defined by anatomy, not by a vertex, so one table serves every body: start part of the way from one landmark
to another, inside the body in its T-pose, and go in a direction until the skin. The table is model-labelled from the
marker sets' published descriptions. Fitting refines each site for each recording.

The midline has `head_top`, `forehead`, `c7`, `t2`, `t7`, `t10`, `t12`, `sacrum`, `jugular_notch`, `chest`, `sternum`
and `xiphoid`. The other sites start with `left_` or `right_`:

- Head and trunk: `head_front`, `temple`, `head_side`, `head_back`, `scapula`, `back`, `asis`, `psis`, `iliac_crest`,
  `waist_front`, `waist_back`.
- Arm: `acromion`, `shoulder_front`, `shoulder_back`, `upper_arm`, `elbow_outer`, `elbow_inner`, `forearm`,
  `wrist_back`, `wrist_thumb`, `wrist_pinky`, `hand`, `hand_thumb`, `hand_pinky`.
- Leg: `trochanter`, `thigh`, `thigh_front`, `knee_outer`, `knee_inner`, `tibial_tuberosity`, `fibula_head`, `shank`,
  `shin`, `ankle_outer`, `ankle_inner`.
- Foot: `heel`, `forefoot`, `metatarsal_1`, `metatarsal_5`, `toe_tip`.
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
    """Separated by spaces. `bodies.marker_labels` knows their other spellings."""
    slide: float = _FIRM
    """How far along the skin, in metres, laboratories differ in placing it."""
    lift: float = _ON_SKIN
    """How much its height above the skin varies."""


_CENTRAL = {
    "head_top": Site("ears", "head_top", 0.5, (0, 1, 0), "HeadTop THEAD ARIEL Vertex", _LOOSE, _ON_CLOTHES),
    "forehead": Site("ears", "head_top", 0.5, (0, 0, 1), "HeadFront FHEAD Forehead SGL", _LOOSE, _ON_CLOTHES),
    "c7": Site("hips", "shoulders", 1.12, (0, 0.2, -1), "C7 CV7 BackTop"),
    "t2": Site("hips", "shoulders", 1.05, (0, 0, -1), "T2 TV2 SpineThoracic2 SpineTop"),
    "t7": Site("hips", "shoulders", 0.78, (0, 0, -1), "T7 TV7 T8 MAI", _LOOSE),
    "t10": Site("hips", "shoulders", 0.66, (0, 0, -1), "T10 TV10", _LOOSE),
    "t12": Site("hips", "shoulders", 0.55, (0, 0, -1), "T12 TV12 SpineThoracic12", _LOOSE),
    "sacrum": Site(
        "hips", "shoulders", 0.17, (0, 0, -1), "SACR Sacrum Sacral VSacral S2 MBWT WaistBack", lift=_ON_CLOTHES
    ),
    "jugular_notch": Site("hips", "shoulders", 1.0, (0, 0, 1), "CLAV SJN IJ JN"),
    "chest": Site("hips", "shoulders", 0.9, (0, 0, 1), "Chest SME", _LOOSE),
    "sternum": Site("hips", "shoulders", 0.85, (0, 0, 1), "Sternum", _ANYWHERE, _ON_CLOTHES),
    "xiphoid": Site("hips", "shoulders", 0.68, (0, 0, 1), "STRN SXS XYPH XIPH PX", _LOOSE, _ON_CLOTHES),
}

_PAIRED = {
    "head_front": Site("ears", "head_top", 0.5, (0.7, 0, 1), "FHD AH HeadFront", _LOOSE, _ON_CLOTHES),
    "temple": Site("ears", "head_top", 0.2, (1, 0, 0.8), "Temple", _LOOSE, _ON_CLOTHES),
    "head_back": Site("ears", "head_top", 0.35, (0.9, 0, -1), "BHD PH HeadBack", _LOOSE, _ON_CLOTHES),
    "head_side": Site("ears", "head_top", 0.4, (1, 0, 0), "HEAD", _LOOSE, _ON_CLOTHES),
    "scapula": Site("hips", "shoulders", 0.84, (0.7, 0, -1), "BAK BAC Scapula", _ANYWHERE),
    "back": Site("hips", "shoulders", 0.68, (0.7, 0, -1), "Back", _LOOSE),
    "asis": Site("hips", "shoulders", 0.15, (1.1, 0, 1), "ASI ASIS IAS", lift=_ON_CLOTHES),
    "psis": Site("hips", "shoulders", 0.19, (0.45, 0, -1), "PSI PSIS IPS", lift=_ON_CLOTHES),
    "iliac_crest": Site("hips", "shoulders", 0.24, (1, 0, 0), "ICT IliacCrest Waist", _LOOSE, _ON_CLOTHES),
    "waist_front": Site("hips", "shoulders", 0.12, (1.3, 0, 1), "FWT WaistFront", _LOOSE, _ON_CLOTHES),
    "waist_back": Site("hips", "shoulders", 0.19, (0.6, 0, -1), "BWT WaistBack", _LOOSE, _ON_CLOTHES),
    "acromion": Site(
        "shoulder", "shoulders", 0.08, (0, 1, 0), "SHO CAJ ACR AC SAE Acromion Acromium Shoulder ShoulderTop"
    ),
    "shoulder_front": Site("shoulder", "shoulders", 0.05, (0, 0.2, 1), "FSH ASH ShoulderFront", _LOOSE),
    "shoulder_back": Site("shoulder", "shoulders", 0.1, (0, 0.2, -1), "BSH PSH ShoulderBack", _LOOSE),
    "upper_arm": Site("shoulder", "elbow", 0.55, (0, 1, -0.5), "UPA UA UArmHigh DELT Arm", _ANYWHERE),
    "elbow_outer": Site("shoulder", "elbow", 1.0, (0, 1, -0.5), "ELB HLE LEE LEL AEL LELBOW Elbow ElbowOut ElbowLat"),
    "elbow_inner": Site("shoulder", "elbow", 1.0, (0, -1, -0.2), "ELBIN HME MEE MEL IEL MELB MELBOW ElbowIn ElbowMed"),
    "forearm": Site("elbow", "wrist", 0.5, (0, 1, -0.3), "FRM FRA FArm Forearm", _ANYWHERE),
    "wrist_back": Site("elbow", "wrist", 0.95, (0, 1, 0), "WRI Wrist", _LOOSE, _ON_CLOTHES),
    "wrist_thumb": Site(
        "elbow", "wrist", 0.95, (0, 0.6, 1), "WRA IWR RSP RS WTS LWRIST FAradius WristIn WristLat", lift=_ON_A_WAND
    ),
    "wrist_pinky": Site(
        "elbow", "wrist", 0.95, (0, 0.6, -1), "WRB OWR USP US WPS MWRIST FAulna WristOut WristMed", lift=_ON_A_WAND
    ),
    "hand": Site("wrist", "middle_tip", 0.38, (0, 1, 0), "FIN HM2 Hand Hand2 Finger"),
    "hand_thumb": Site("wrist", "index_tip", 0.42, (0, 1, 0.3), "IHAND HTS HandIn"),
    "hand_pinky": Site("wrist", "pinky_tip", 0.45, (0, 1, -0.3), "OHAND HPS HM5 HandOut"),
    "trochanter": Site("hip", "knee", 0.03, (1, 0, -0.1), "FTC GTRO GTR GT TRO Troch Trochanter Hip", _LOOSE),
    "thigh": Site("hip", "knee", 0.6, (1, 0, 0.1), "THI TH", _ANYWHERE, _ON_A_WAND),
    "thigh_front": Site("hip", "knee", 0.55, (0.2, 0, 1), "Thigh ThighFrontLow", _ANYWHERE),
    "knee_outer": Site("hip", "knee", 1.0, (1, 0, 0), "KNE FLE LEK LFC LE Knee KneeOut KneeLat"),
    "knee_inner": Site("hip", "knee", 1.0, (-1, 0, 0), "KNM KNI FME MEK MFC ME MKNE MKNEE KneeIn KneeMed"),
    "tibial_tuberosity": Site("knee", "ankle", 0.16, (0, 0, 1), "TTC TT"),
    "fibula_head": Site("knee", "ankle", 0.13, (1, 0, -0.4), "FAX HF"),
    "shank": Site("knee", "ankle", 0.5, (1, 0, 0), "TIB SHN Shank", _ANYWHERE, _ON_A_WAND),
    "shin": Site("knee", "ankle", 0.45, (0.2, 0, 1), "Shin SK ATI ShinFrontHigh", _ANYWHERE),
    "ankle_outer": Site("knee", "ankle", 1.01, (1, 0, -0.2), "ANK FAL LM LMA LMAL Ankle AnkleOut AnkleLat"),
    "ankle_inner": Site("knee", "ankle", 0.99, (-1, 0, 0.2), "MED TAM MM MMA MMAL MANK MANKLE AnkleIn AnkleMed"),
    "heel": Site("ankle", "heel", 0.6, (0, 0, -1), "HEE FCC CA CAL CALC Heel HeelBack", lift=_ON_CLOTHES),
    "forefoot": Site("ankle", "foot", 0.9, (-0.2, 1, 0.3), "TOE FM2 SM Forefoot2", _LOOSE, _ON_CLOTHES),
    "metatarsal_1": Site("ankle", "foot", 0.9, (-1, 0.4, 0.2), "MT1 FM1 FM ToeIn ToeMed ForefootIn", lift=_ON_CLOTHES),
    "metatarsal_5": Site(
        "ankle", "foot", 0.85, (1, 0.1, -0.1), "MT5 FM5 VM 5META ToeOut ToeLat ForefootOut Forefoot5", lift=_ON_CLOTHES
    ),
    "toe_tip": Site("foot", "big_toe", 0.7, (0, 1, 0.5), "ToeTip", lift=_ON_CLOTHES),
}


def _sided(site: Site, side: str) -> Site:
    start, end = (name if name in _MIDLINE else f"{side}_{name}" for name in (site.start, site.end))
    x, y, z = site.direction
    labels = " ".join(f"{side[0].upper()}_{label}" for label in site.labels.split())
    return site._replace(start=start, end=end, direction=(x if side == "left" else -x, y, z), labels=labels)


_MIDLINE = ("hips", "shoulders", "ears", "head_top")

SITES: dict[str, Site] = _CENTRAL | {
    f"{side}_{name}": _sided(site, side) for name, site in _PAIRED.items() for side in ("left", "right")
}
