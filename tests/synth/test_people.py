import pickle
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import trimesh
from PIL import Image
from skimage.color import rgb2lab

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.synth.people.assets import Assets
from lightning_fit.synth.people.clothes import BOTTOMS, SHOES, TOPS, Bottom, Shoes, Top
from lightning_fit.synth.people.drape import Drape, Figure
from lightning_fit.synth.people.hair import STYLES, Hair
from lightning_fit.synth.people.identity import Identities
from lightning_fit.synth.people.items import Layer, dress
from lightning_fit.synth.people.population import Population
from lightning_fit.synth.people.skin import redmean
from tests.fakes.bodies import write_body

rng = np.random.default_rng
REST = Motion(poses=np.zeros((1, 22, 3)), translation=np.zeros((1, 3)), betas=np.zeros(1), fps=30)


@pytest.fixture(scope="module")
def population(body):
    return Population(body)


@pytest.fixture(scope="module")
def reduced():
    return Population(load_body("open-reduced"))


@pytest.fixture(scope="module")
def crowd(reduced):
    return [reduced.sample(rng(seed)) for seed in range(150)]


def at_faces(person):
    count = len(person.body.faces)
    return person.surface(np.arange(count), np.full((count, 3), 1 / 3))


def at_keypoint(person, name):
    face, corner = np.nonzero(person.body.data.faces == min(person.body.data.keypoints[name]))
    return person.surface(face[:1], np.eye(3)[corner[:1]])


def volume(vertices, body):
    return trimesh.Trimesh(vertices, body.data.faces, process=False).volume


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.broadcast_to(pixels, (8, 8, *np.shape(pixels)[2:])).copy()).save(path)


def test_a_person_depends_on_the_seed_alone_even_in_a_worker(reduced, crowd):
    again = pickle.loads(pickle.dumps(reduced)).sample(rng(7))
    np.testing.assert_array_equal(again.displacement, crowd[7].displacement)
    np.testing.assert_array_equal(at_faces(again).albedo, at_faces(crowd[7]).albedo)
    assert not np.array_equal(crowd[7].displacement, crowd[8].displacement)


def test_genders_come_in_equal_parts_with_their_own_builds(crowd):
    counts = Counter(person.gender for person in crowd)
    assert set(counts) == {"male", "female", "neutral"}
    assert all(35 <= count <= 65 for count in counts.values())
    heights = {
        gender: np.mean([np.ptp(p.vertices(REST, clothed=False)[0, :, 1]) for p in crowd if p.gender == gender])
        for gender in counts
    }
    assert 1.58 < heights["female"] < heights["neutral"] < heights["male"] < 1.85


def test_identities_can_be_given(reduced):
    fixed = Identities(np.array([1.0, -2.0]), np.zeros((1, 2)))
    person = Population(reduced.body, identities={"twins": fixed}).sample(rng(0))
    assert person.gender == "twins"
    np.testing.assert_array_equal(person.betas[:3], [1, -2, 0])


def test_everyone_is_clothed_with_valid_materials(reduced, crowd):
    side, y, z = np.abs(centres := reduced.chart.positions[reduced.chart.faces].mean(axis=1))[:, 0], *centres.T[1:]
    private = (side < 0.1) & ((np.abs(y + 0.31) < 0.07) | ((np.abs(y - 0.09) < 0.03) & (z > 0)))
    for person in crowd:
        surface = at_faces(person)
        assert (surface.layer[private] != Layer.SKIN).all()
        for values in surface[:3]:
            assert values.dtype == np.float32 and values.min() >= 0 and values.max() <= 1
        assert np.linalg.norm(person.displacement, axis=1).max() < 0.25
    assert {item.layer for person in crowd for item in person.outfit} == set(Layer) - {Layer.SKIN}


def test_undressed_people_keep_only_their_hair(reduced):
    person = Population(reduced.body, clothed=False).sample(rng(0))
    assert set(at_faces(person).layer) <= {Layer.SKIN, Layer.HAIR}
    assert not person.displacement[reduced.chart.positions[:, 1] < 0].any()


def test_every_kind_of_item_adds_volume(reduced):
    body, grey = reduced.body, np.full(3, 0.5, np.float32)
    figure, bare = Figure(Drape(reduced.chart), body.data.template), volume(body.data.template, body)
    items = [make(rng(0), kind) for make, kinds in ((Top, TOPS), (Bottom, BOTTOMS), (Shoes, SHOES)) for kind in kinds]
    for item in items + [Hair(rng(0), style, grey, grey) for style in STYLES]:
        assert bare < volume(body.data.template + dress(figure, [item]), body) < 1.8 * bare


def test_a_loose_top_smooths_the_trunk(population):
    body, top = population.body, Top(rng(0), "t-shirt")
    top.looseness, top.creased = 1.0, 0.0
    clothed = body.data.template + dress(Figure(Drape(population.chart), body.data.template), [top])

    def sharpest(vertices):
        mesh = trimesh.Trimesh(vertices, body.data.faces, process=False)
        x, y, z = body.data.template[mesh.face_adjacency_edges[:, 0]].T
        return np.percentile(mesh.face_adjacency_angles[(np.abs(x) < 0.12) & (np.abs(y) < 0.14) & (z > 0.05)], 95)

    assert sharpest(clothed) < 0.75 * sharpest(body.data.template)


def test_clothes_are_skinned_with_the_body(crowd):
    person = crowd[0]
    motion = person.perform(replace(REST, poses=rng(0).normal(0, 0.3, (1, 22, 3))))
    posed = person.body.play(motion)
    expected = np.einsum("vj,jab,vb->va", person.body.data.weights, posed.orientations[0], person.displacement)
    np.testing.assert_allclose(person.vertices(motion, clothed=False), posed.vertices(), atol=1e-6)
    np.testing.assert_allclose(person.vertices(motion) - posed.vertices().numpy(), expected[None], atol=1e-5)


def test_performers_stand_on_their_soles(crowd):
    standing = replace(REST, translation=np.array([[0, -crowd[0].body.data.template[:, 1].min(), 0]]))
    for person in crowd[:10]:
        assert abs(person.vertices(person.perform(standing))[..., 1].min()) < 0.005


def test_redmean_has_its_closed_form():
    assert redmean(np.array([255.0, 0, 0]), np.zeros(3)) == pytest.approx(255 * (2 + 127.5 / 256) ** 0.5)
    assert redmean(np.array([0, 10.0, 0]), np.zeros(3)) == pytest.approx(20)
    assert redmean(np.array([0, 0, 16.0]), np.zeros(3)) == pytest.approx(16 * (2 + 255 / 256) ** 0.5)


def test_skin_spans_all_tones_and_bodies_match_faces(reduced, crowd):
    skins = [person.features.skin for person in crowd]
    lightness = rgb2lab(np.stack([skin.face.mean for skin in skins]))[:, 0]
    assert np.histogram(lightness, np.linspace(20, 85, 6))[0].min() >= 10
    for skin in skins:
        assert redmean(255 * skin.face.mean, 255 * skin.body.mean) <= 60
        face, trunk = skin(reduced.skins.face_probes), skin(reduced.skins.body_probes)
        np.testing.assert_allclose(trunk.mean(axis=1), face.mean(axis=1), atol=1e-4)
        np.testing.assert_allclose(trunk.std(axis=1), face.std(axis=1), rtol=0.01)


def test_a_face_has_pupils_brows_and_lips(population):
    person = replace(population.sample(rng(5)), outfit=())
    person.features.beard = None
    pupil, brow, lip, nose = (at_keypoint(person, n).albedo[0] for n in ("left_eye", "face_24", "face_66", "face_28"))
    assert pupil.sum() < 0.5 * nose.sum() and brow.sum() < 0.7 * nose.sum()
    assert lip[0] / lip[1] > 1.1 * nose[0] / nose[1]


@pytest.mark.parametrize("name", ["population", "reduced"])
def test_baked_textures_agree_with_the_surface(name, request):
    person = request.getfixturevalue(name).sample(rng(1))
    baked, direct = person.textures(256), at_faces(person)
    u, v = person.chart.atlas.mean(axis=1).T
    rows, columns = ((1 - v) * 256).astype(int), (u * 256).astype(int)
    assert baked.albedo.shape == (256, 256, 3)
    assert np.mean(baked.layer[rows, columns] == direct.layer) > 0.95
    assert np.median(np.abs(baked.albedo[rows, columns] - direct.albedo)) < 0.01


def test_no_pixels_are_no_trouble(crowd):
    assert crowd[0].surface(np.zeros(0, int), np.zeros((0, 3))).albedo.shape == (0, 3)


@pytest.mark.parametrize(("gender", "drawn"), [("neutral", {"male", "female", "neutral"}), ("female", {"female"})])
def test_a_users_smplh_is_dressed(tmp_path, gender, drawn):
    population = Population(load_body(write_body(tmp_path, "smplh-amass", gender)))
    person = population.sample(rng(0))
    assert set(population.identities) == drawn
    bare, clothed = (volume(person.vertices(REST, clothed)[0], person.body) for clothed in (False, True))
    assert bare < clothed < 2.5 * bare
    assert {Layer.SKIN, Layer.TOP, Layer.BOTTOM} <= set(at_faces(person).layer)


def test_a_larger_body_elsewhere_gets_the_same_chart(reduced):
    data = reduced.body.data
    moved = {"template": 1.1 * data.template + [0, 0.2, 0.1], "rest_joints": 1.1 * data.rest_joints + [0, 0.2, 0.1]}
    other = Population(BodyModel(replace(data, family="smplh", **moved)))
    assert np.linalg.norm(other.chart.positions - data.template, axis=1).mean() < 0.01


def test_a_users_maps_are_worn(body, tmp_path):
    item = tmp_path / "my ässets" / "Accessories" / "armour"
    save(item / "Albedo.PNG", np.uint8([[[255, 0, 0]]]))
    save(item / "displacement.png", np.uint16([[65535 // 5]]))
    save(item / "metallic.png", np.uint8([[255]]))
    save(item.parents[1] / "faces" / "a.png", np.uint8([[[100, 70, 50]]]))
    save(item.parents[1] / "fabrics" / "a.png", np.uint8([[[0, 255, 0]]]))
    population = Population(body, item.parents[1])
    people = [population.sample(rng(seed)) for seed in range(12)]
    (armour,) = population.assets.items

    surface = at_faces(next(person for person in people if armour in person.outfit))
    np.testing.assert_allclose(surface.albedo, np.tile([1, 0, 0], (len(body.faces), 1)), atol=1e-3)
    assert (surface.metallic == 1).all()
    moves = dress(Figure(Drape(population.chart), body.data.template), [armour])
    np.testing.assert_allclose(np.linalg.norm(moves, axis=1), 0.01, atol=1e-4)
    assert any((at_faces(person).albedo[:, 1] > 5 * at_faces(person).albedo[:, 0] + 0.5).any() for person in people)
    skin = next(p.features.skin for p in people if p.features.skin.face is population.skins.faces[0])
    np.testing.assert_allclose(255 * skin(population.skins.body_probes).mean(axis=1), [100, 70, 50], atol=0.5)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "does not exist"),
        ({"tops/a.png": [[9]]}, "in no item's folder"),
        ({"tops/a/mask.png": [[255]]}, "no albedo.png"),
        ({"tops/a/albedo.png": [[9]]}, "does not say what it covers"),
        ({"tops/a/albedo.png": [[9]], "tops/a/mask.png": [[0]]}, "covers nothing"),
    ],
)
def test_bad_assets_name_the_cause(tmp_path, files, message):
    for name, pixels in files.items():
        save(tmp_path / "assets" / name, np.uint8(pixels))
    with pytest.raises(InputError, match=message):
        Assets.read(tmp_path / "assets")


def test_a_broken_picture_is_named_and_a_stray_map_is_reported(tmp_path):
    save(tmp_path / "hair" / "a" / "albedo.png", np.uint8([[[9, 9, 9]]]))
    save(tmp_path / "hair" / "a" / "mask.png", np.uint8([[255]]))
    save(tmp_path / "hair" / "a" / "normal.png", np.uint8([[255]]))
    with pytest.warns(InputWarning, match="normal.png is not used"):
        assert len(Assets.read(tmp_path).items) == 1
    (tmp_path / "faces").mkdir()
    (tmp_path / "faces" / "cut.png").write_bytes(b"\x89PNG")
    with pytest.raises(InputError, match=r"cut\.png cannot be used"):
        Assets.read(tmp_path)


def test_a_gendered_models_shapes_are_drawn_in_the_bodys_betas(reduced):
    data = reduced.body.data
    shifted = data.template + data.shape_basis[..., 0]
    gendered = BodyModel(replace(data, template=shifted, shape_basis=data.shape_basis / 2))
    identities = Identities.of(gendered, reduced.body)
    drawn = np.stack([identities.sample(rng(seed)) for seed in range(300)])
    np.testing.assert_allclose(drawn.mean(axis=0), np.eye(32)[0], atol=0.12)
    np.testing.assert_allclose(drawn.std(axis=0), 0.5, atol=0.1)


def test_the_manuals_example_runs():
    page, names = (Path(__file__).parents[2] / "docs" / "people.md").read_text(encoding="utf-8"), {}
    exec(page.split("```python")[1].split("```")[0], names)
    assert names["vertices"].shape == (30, names["body"].num_vertices, 3)
