from pathlib import Path

import numpy as np
import pytest
import trimesh

from lightning_fit.common.errors import InputError
from lightning_fit.formats.meshes import MeshSequence, read_mesh, read_mesh_sequence, write_mesh, write_mesh_npz

BALL = trimesh.creation.icosphere(1)
SQUARE = [[0, 0, 0], [1, 0, 0], [1, 0.5, 0], [0, 0.5, 0], [9, 9, 9]]
OBJ = """# seams, two materials, a quad, a relative index, a colour and an unused vertex
v 0 0 0 1 0 0
v 1 0 0
v 1 5e-1 0
v 0 0.5 0
vt 0 0
vt 1 1
usemtl a
f 1/1 2/2 3/1 4/2
usemtl b
f -1//1 -2//1 \\
  1//1
v 9 9 9
"""
PLY = """ply
format ascii 1.0
element vertex 5
property float x
property float y
property float z
element face 2
property list uchar int vertex_indices
end_header
0 0 0
1 0 0
1 5e-1 0
0 0.5 0
9 9 9
4 0 1 2 3
3 3 2 0
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("name", "text"), [("a.obj", OBJ), ("a.OBJ", OBJ.replace("0.5", "0,5")), ("a.ply", PLY)])
def test_vertices_keep_their_order(name, text, encoding, tmp_path):
    (tmp_path / name).write_text(text + "\n\n", encoding, newline="\r\n")
    vertices, faces = read_mesh(tmp_path / name)
    assert vertices.tolist() == SQUARE
    assert sorted(map(sorted, faces.tolist())) == [[0, 1, 2], [0, 2, 3], [0, 2, 3]]


@pytest.mark.parametrize("name", ["a.obj", "a.ply"])
def test_written_meshes_read_back_here_and_in_trimesh(name, tmp_path):
    write_mesh(BALL.vertices, BALL.faces, tmp_path / name)
    for mesh in (read_mesh(tmp_path / name), trimesh.load_mesh(tmp_path / name, process=False)):
        np.testing.assert_allclose(mesh.vertices, BALL.vertices, atol=1e-6)
        np.testing.assert_array_equal(mesh.faces, BALL.faces)
    write_mesh(BALL.vertices, BALL.faces[:0], tmp_path / name)
    assert [part.shape for part in read_mesh(tmp_path / name)] == [(42, 3), (0, 3)]


def test_a_real_scan(shared_data):
    vertices, faces = read_mesh(shared_data / "scans" / "lee_perry_smith_head.obj")
    assert (len(vertices), len(faces)) == (8844, 17684)


def test_a_folder_is_read_in_natural_order(tmp_path):
    for frame in (10, 9, 1):
        write_mesh(BALL.vertices * frame, BALL.faces, tmp_path / f"take{frame}.ply")
    (tmp_path / "._take1.ply").write_text("what macOS leaves on a memory stick")
    assert read_mesh_sequence(tmp_path).vertices.max(axis=(1, 2)).tolist() == pytest.approx([1, 9, 10])
    write_mesh(np.array(SQUARE), BALL.faces[:0], tmp_path / "take11.ply")
    with pytest.raises(InputError, match=r"take11\.ply has 5 vertices"):
        read_mesh_sequence(tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.obj", "v 0 0 0\nv 1 2", "line 2"),
        ("a.obj", "v 0 0 0\nf 1 1 2", "vertex beyond"),
        ("a.obj", "v 0 0 0\nf 0 1 1", "vertex beyond"),
        ("a.obj", "hello", "no vertices"),
        ("a.ply", PLY.replace("vertex 5", "vertex 1000000000"), "fewer rows"),
        ("a.ply", PLY.replace("vertex 5", "vertex 1000000000").replace("ascii", "binary_little_endian"), "truncated"),
        ("a.ply", "ply\nformat ascii 1.0\n", "not a readable PLY"),
        ("a.stl", "solid", r"not an \.obj or \.ply"),
    ],
)
def test_bad_meshes_are_refused(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / name)


def test_the_stored_sequence_format(tmp_path):
    frozen = read_mesh_sequence(Path(__file__).parents[1] / "frozen" / "mesh_sequence.npz")
    assert (frozen.vertices[1].tolist(), frozen.faces.tolist(), frozen.fps) == (SQUARE, [[0, 1, 2]], 24)
    write_mesh_npz(MeshSequence(frozen.vertices, frozen.faces, 60, {"codes": np.arange(2)}), tmp_path / "a.npz")
    again = read_mesh_sequence(tmp_path / "a.npz")
    assert (again.vertices.tolist(), again.fps, again.extras["codes"].tolist()) == (
        frozen.vertices.tolist(),
        60,
        [0, 1],
    )
    np.savez(tmp_path / "a.npz", **{**np.load(tmp_path / "a.npz"), "format_version": 2})
    with pytest.raises(InputError, match="format version 2"):
        read_mesh_sequence(tmp_path / "a.npz")
