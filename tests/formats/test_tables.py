import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.formats import tables
from lightning_fit.formats.tables import read_table, squash

CLEAN = "a,b,c,note\n1.5,-0.0001,3,first\n4,,6.25,second\n"


def read(folder, text, name="table.csv", encoding="utf-8"):
    (folder / name).write_text(text, encoding)
    return read_table(folder / name, lambda heading: squash(heading) in ("a", "b", "c"), "a, b and c")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.upper(),
        CLEAN.replace("note", '"a note,\nin\nthree lines"').replace("first", '"one\ntwo"'),
        CLEAN.replace("note\n", "note\n-,-,-,-\n"),
        CLEAN.replace("note\n", "note\n[s],Meters,unitless,n/a\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", ",,\r\n\r\n"),
        CLEAN.replace("-0.0001", "-1E-4").replace(",,", ",#N/A,"),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace(",,", ",nan,").replace(",", "   "),
        "sep=,\nTake 3, by the window,,\n,,,\n# " + CLEAN + "# the end\n",
        '"a","b","c","note"\n"1,5","-0,0001","3","one, two"\n"4","","6,25","x"\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_reads_the_same_however_it_was_saved(text, encoding, tmp_path):
    values = read(tmp_path, text, encoding=encoding).numbers([0, 1, 2])
    np.testing.assert_array_equal(values, [[1.5, -0.0001, 3], [4, np.nan, 6.25]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n", "no header row with a, b and c"),
        ("a,b,c\n", "no rows"),
        ("a,b,c\n#DIV/0!,2,3\n", "line 2: '#DIV/0!' under 'a'"),
        ("a,b,c\n\n1,2,3\n1,two,3\n", "line 4: 'two' under 'b'"),
        ("a,b,c\n1,2,3\n1,2\n1,2,3", "line 3 has 2 cells.*cut short"),
        ("a,b,c\n1,5,2,5,3,5\n", "decimal commas"),
        ("a;b;c\n1,234;0.5;3\n", "'1,234' is ambiguous"),
        ("a;b;c\n1.234,5;0;3\n", "'1.234,5' under 'a'"),
    ],
)
def test_what_could_be_misread_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text).numbers([0, 1, 2])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.jsonl", '{"a": 1, "b": {"x": [true]}}\n\n{"a": "2", "b": null, "c": 3}\n'),
        ("a.json", '{"a": 1, "b": {"x": [true]}}\n{"a": 2, "c": 3}'),
        ("a.json", '[{"a": 1, "b": {"x": [1]}},\n{"a": 2, "c": 3}]'),
        ("a.json", '{\n"frames": [{"a": 1, "b": {"x": [1]}},\n{"a": 2, "c": 3}]}'),
    ],
)
def test_json_records_are_flattened(name, text, tmp_path):
    table = read(tmp_path, text, name)
    assert table.headings == ["a", "b_x_0", "c"]
    np.testing.assert_array_equal(table.values, [[1, 1, np.nan], [2, np.nan, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1}\n{"a": \n{"a": 1}', "line 2 is not valid JSON"),
        ('{"a": ' + "[" * 200 + "]" * 200 + "}", "nested"),
        ("7", "object"),
    ],
)
def test_bad_json_lines_are_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, "a.jsonl")


@pytest.mark.parametrize(
    ("name", "text"), [("a.csv", "a,b,c\n1,2,3\n4,5"), ("a.jsonl", '\n{"a": 1, "b": 2, "c": 3}\n{"a": 4, "b": {"x')]
)
def test_a_last_line_that_is_cut_is_left_out(name, text, tmp_path):
    with pytest.warns(InputWarning, match="last line, 3, is cut short"):
        assert read(tmp_path, text, name).values.tolist() == [[1, 2, 3]]


def test_the_size_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(tables, "MAX_CELLS", 7)
    with pytest.raises(InputError, match="7 cells"):
        read(tmp_path, CLEAN)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(*[st.floats(allow_infinity=False)] * 3), min_size=1, max_size=4), st.sampled_from(",;\t"))
def test_any_numbers_survive_any_delimiter(tmp_path_factory, rows, delimiter):
    text = "\n".join(delimiter.join(map(str, row)) for row in ["abc", *rows])
    table = read(tmp_path_factory.getbasetemp(), text.replace(".", ",") if delimiter == ";" else text)
    np.testing.assert_array_equal(table.numbers([0, 1, 2]), rows)


def test_frames_are_listed_in_runs():
    assert list_frames([3]) == "frame 3"
    assert list_frames([20, 3, 10, 11, 12]) == "frames 3, 10-12 and 20"
    assert list_frames([0, 1], [7, 9], "line") == "lines 7-9"
    assert list_frames(range(0, 40, 2)).endswith("12, 14 and 12 more")
