import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.stature import betas_for_height
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.fitting.quality.judge import judge
from lightning_fit.fitting.result import Diagnostics, FitResult, records_warnings
from lightning_fit.problem.placement import Placement
from tests.fakes.walker import stroll


@pytest.fixture(scope="module")
def walk(body):
    return stroll(body, 60)


def turned(motion, body, axis, degrees):
    return Placement(Rotation.from_euler(axis, degrees, True).as_matrix(), np.zeros(3)).motion(motion, body)


def added(motion, field, place, amount):
    values = getattr(motion, field).copy()
    values[place] += amount
    return replace(motion, **{field: values})


def findings(motion, body, **known):
    return {found.check: found for found in judge(motion, body, Diagnostics(**known)).findings}


@pytest.mark.parametrize("fps", [5.0, 30.0, 250.0])
def test_a_walk_passes_at_any_rate_and_heading(body, fps):
    quality = judge(turned(stroll(body, round(2 * fps), fps), body, "y", 130), body, Diagnostics())
    assert quality.ok
    assert quality.measures["top_speed_m_s"] == pytest.approx(1.1, abs=0.25)
    assert quality.measures["hover_mm"] == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("check", "words", "frames", "spoil"),
    [
        ("upright", "upside down", (), lambda m, b: turned(m, b, "x", 177)),
        ("upright", "lies flat", (), lambda m, b: turned(m, b, "x", -90)),
        ("upright", "leans by 2", (), lambda m, b: turned(m, b, "z", 21)),
        ("backwards", "mirrored", ((1, 59),), lambda m, b: replace(m, translation=m.translation * [1, 1, -1])),
        ("joint_limits", "left_knee", ((20, 39),), lambda m, b: added(m, "poses", np.s_[20:40, 4, 0], -1.6)),
        ("floor", "30 cm under", ((0, 59),), lambda m, b: added(m, "translation", np.s_[:, 1], -0.3)),
        ("floor", "within 86 cm", (), lambda m, b: added(m, "translation", np.s_[:, 1], 0.86)),
        ("jumps", "whole body", ((28, 30),), lambda m, b: added(m, "translation", np.s_[30:, 0], 0.69)),
        ("jumps", "right_wrist", ((15, 18),), lambda m, b: added(m, "poses", np.s_[17, 17, 2], -1.5)),
        ("speed", "frame rate", ((30, 59),), lambda m, b: added(m, "translation", np.s_[30:, 0], np.arange(1, 31))),
        ("size", "2.40 m", (), lambda m, b: replace(m, betas=betas_for_height(b, 2.4).numpy())),
        ("shape", "9.0 standard", (), lambda m, b: added(m, "betas", 7, 9)),
        ("numbers", "NaN", (), lambda m, b: added(m, "translation", 3, np.nan)),
    ],
)
def test_each_fault_is_named_with_its_frames(body, walk, check, words, frames, spoil):
    found = findings(spoil(walk, body), body)[check]
    assert words in found.message and found.frames == frames


def test_what_people_really_do_is_no_fault(body, walk):
    time = np.arange(60) / 30
    leap = added(walk, "translation", np.s_[:, 1], (0.6 - 4.9 * (time - 1) ** 2).clip(0))
    stairs = added(walk, "translation", np.s_[:, 1], 0.6 * time)
    asleep = turned(replace(walk, poses=0 * walk.poses, translation=0 * walk.translation), body, "x", -90)
    for motion in (leap, stairs, added(asleep, "translation", np.s_[:, 1], 0.15)):
        assert not findings(motion, body)


def test_what_the_fit_does_not_know_is_not_checked(body, walk):
    assert not findings(turned(walk, body, "x", 177), body, space="free")
    assert not findings(added(walk, "translation", np.s_[:, 1], 1), body, space="upright")
    assert not findings(added(walk, "translation", np.s_[::2], 1), body, continuous=False)
    child = replace(walk, betas=betas_for_height(body, 1.2).numpy())
    assert "size" in findings(child, body) and "size" not in findings(child, body, height=1.2)


def test_agreement_with_the_input(body, walk):
    errors = np.full(60, 0.01)
    errors[[5, *range(30, 45)]], errors[50:] = 0.2, np.nan
    found = findings(walk, body, used=6 / 41, errors=errors, held_out_error=0.29, advice="Check the labels.")
    assert list(found) == ["input_used", "error", "held_out_error"] and "15%" in found["input_used"].message
    assert found["error"].frames == ((30, 44),) and found["error"].message.endswith("Check the labels.")


def test_a_fit_warns_once_and_refuses_nonsense(body, walk):
    @records_warnings
    def fit(source, error, nested=False):
        known = Diagnostics(errors=np.full(60, error))
        return fit(source, 790) and fit(source, error) if nested else FitResult(walk, body, "", {}, diagnostics=known)

    with pytest.raises(InputError, match=r"a.trc: the fit is 790.0 m from"):
        fit("a.trc", 790)
    with pytest.warns(InputWarning, match="a.trc: the fit is 20.0 cm"):
        result = fit("a.trc", 0.2, nested=True)
    assert len(result.warnings) == 1 and result.summary()["quality"]["findings"][0]["frames"] == [[0, 59]]


def test_several_people_are_judged_on_their_shared_clock(body, walk):
    late = added(walk, "translation", np.s_[30:, 0], 2)
    people = [
        FitResult(walk, body, "", {"e": 1}, person=3),
        FitResult(late, body, "", {"e": 3}, person=7, first_frame=100),
    ]
    result = FitResult.together(people).judged()
    assert result.metrics == {"e": 2} and [one["quality"]["status"] for one in result.summary()["people"]] == [
        "ok",
        "warning",
    ]
    assert result.quality.findings[0].message.startswith(
        "person 7: the whole body jumps by up to 2.00 m in frames 128-130"
    )
    people[1] = replace(people[1], present=np.abs(np.arange(60) - 30) > 2)
    assert FitResult.together(people).judged().quality.ok


def test_the_command_reports_and_strict_writes_nothing(cli, body, walk, tmp_path):
    for name, motion in (("good", walk), ("bad", added(walk, "translation", np.s_[30:, 0], 2))):
        FitResult(motion, body, "", {}).save(tmp_path / f"{name}.npz")
    with warnings.catch_warnings():
        assert "Quality: ok" in cli("convert", "good.npz", "a.bvh", "--strict").stdout
        assert json.loads(cli("convert", "bad.npz", "b.bvh", "--json").stdout)["quality"]["status"] == "warning"
        refused = cli("convert", "bad.npz", "c.bvh", "--strict")
    assert refused.exit_code == 2 and "jumps" in refused.stderr and not (tmp_path / "c.bvh").exists()
