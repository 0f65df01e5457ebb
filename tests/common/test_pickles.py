import io
import pickle
import zipfile
from collections import OrderedDict

import numpy as np
import pytest
from scipy import sparse

from lightning_fit.common.errors import InputError
from lightning_fit.common.pickles import load_npy, load_npz, load_pickle


@pytest.mark.parametrize("protocol", range(6))
def test_arrays_scalars_and_sparse_matrices_survive(tmp_path, protocol):
    dense = np.array([[0, 2.0, 0], [1, 0, 0]])
    value = {"list": [dense, np.zeros(0)], "scalar": np.float32(3), "sparse": sparse.csc_matrix(dense), "set": {1}}
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(value, protocol))
    np.testing.assert_equal(load_pickle(tmp_path / "a.pkl"), value | {"sparse": dense})


@pytest.mark.parametrize("protocol", [2, 5])
def test_every_layout_of_an_array_survives(tmp_path, protocol):
    cube = np.arange(24).reshape(2, 3, 4)
    things = np.asfortranarray(cube.astype(object))
    values = [cube.T, cube.transpose(1, 0, 2), cube.astype(">f8"), cube > 3, np.array("é"), np.str_(""), things]
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(values, protocol))
    found = load_pickle(tmp_path / "a.pkl")
    np.testing.assert_equal(found, values)
    assert found[2].dtype == np.float64 and found[0].flags.writeable


def test_raw_bytes_cannot_pass_for_objects(tmp_path):
    """NumPy itself takes these eight bytes for a pointer, as the type keeps the flags of a number."""
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(np.zeros(1), 3).replace(b"f8", b"O8"))
    with pytest.raises(InputError, match="not a readable pickle"):
        load_pickle(tmp_path / "a.pkl")


def test_python_2_strings_are_latin_1(tmp_path):
    (tmp_path / "a.pkl").write_bytes(b"\x80\x02U\x04caf\xe9.")
    assert load_pickle(tmp_path / "a.pkl") == "café"


def test_any_other_global_is_refused_by_name_and_not_run(tmp_path):
    made = tmp_path / "made"
    (tmp_path / "a.pkl").write_bytes(f"cos\nmkdir\n(V{made}\ntR.".encode())
    with pytest.raises(InputError, match=r"a\.pkl names the Python object os\.mkdir"):
        load_pickle(tmp_path / "a.pkl")
    assert not made.exists()
    np.save(tmp_path / "b.npy", {"table": OrderedDict()})
    with pytest.raises(InputError, match=r"collections\.OrderedDict"):
        load_npy(tmp_path / "b.npy")


def test_npz_leaves_out_pickled_and_unwanted_entries(tmp_path):
    np.savez(tmp_path / "a.npz", a=np.arange(3), b=np.ones(2), table=np.array({"x": 1}))
    assert list(load_npz(tmp_path / "a.npz")) == ["a", "b"]
    np.testing.assert_equal(load_npz(tmp_path / "a.npz", ["a", "absent"]), {"a": np.arange(3)})


def test_npy_holds_an_array_or_one_object(tmp_path):
    for value in (np.eye(2), {"rows": [np.ones(2)]}):
        np.save(tmp_path / "a.npy", value)
        np.testing.assert_equal(load_npy(tmp_path / "a.npy"), value)


@pytest.mark.parametrize(
    ("load", "save"), [(load_pickle, lambda f, a: pickle.dump(a, f)), (load_npz, np.savez), (load_npy, np.save)]
)
def test_missing_empty_and_truncated_files_are_named(tmp_path, load, save):
    path, whole = tmp_path / "broken", io.BytesIO()
    with pytest.raises(InputError, match=r"Cannot read .*broken"):
        load(path)
    save(whole, np.arange(100))
    for length, cause in ((0, "is empty"), (20, "truncated"), (500, "truncated")):
        path.write_bytes(whole.getvalue()[:length])
        with pytest.raises(InputError, match=f"broken.*{cause}"):
            load(path)


def test_a_header_that_claims_a_billion_frames_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("poses.npy", "w") as entry:
        np.lib.format.write_array_header_1_0(entry, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 156)})
    with pytest.raises(InputError, match="claims the shape"):
        load_npz(tmp_path / "a.npz")
