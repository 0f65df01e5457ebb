import pytest

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.text import parse_numbers, read_json, read_text, read_yaml

TEXT = "name: Zoë\nrate: 30\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "sample.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_endings_give_the_same_text(saved, encoding, newline):
    assert read_text(saved(TEXT.replace("\n", newline).encode(encoding))) == TEXT


def test_a_code_page_is_read_with_a_warning(saved):
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert read_text(saved(TEXT.encode("cp1252"))) == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "empty"), (b" \r\n", "empty"), (b"PK\3\4\0\0\0\xff", "binary"), (TEXT.encode("utf-16")[:-1], "truncated")],
)
def test_unreadable_text_is_named(saved, content, cause):
    with pytest.raises(InputError, match=rf"sample\.txt.*{cause}"):
        read_text(saved(content))


def test_missing_files_folders_and_oversized_files(saved, tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="over the limit"):
        read_text(saved(TEXT), max_bytes=4)


def test_numbers_as_people_write_them():
    assert parse_numbers(["1e-4", ".5", "-2,25", "+3.", "\N{MINUS SIGN}1"], "here").tolist() == [
        1e-4,
        0.5,
        -2.25,
        3,
        -1,
    ]


@pytest.mark.parametrize("word", ["nan", "inf", "1e300", "1.#QNAN", "1,234.5"])
def test_other_words_are_quoted(word):
    with pytest.raises(InputError, match=f"line 3: '{word}'"):
        parse_numbers(["1", word], "line 3")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"a": [1, 2', "truncated"),
        ("[" * 100_000, "nested more than 100"),
        ("[" * 101 + "]" * 101, "nested more than 100"),
        ('{"fx": 1, "fx": 2}', "'fx' twice"),
        ('{"fx": 525,5}', "decimal point"),
        ('{"fx": 1,\n}', "comma before the closing"),
        ("// mine\n{}", "no comments"),
        ("My export\n{}", "before the opening bracket"),
    ],
)
def test_bad_json(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_json(saved(content))


def test_brackets_in_json_strings_are_not_nesting(saved):
    assert read_json(saved('["\\"' + "[" * 200 + '", []]')) == ['"' + "[" * 200, []]


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("[00032, 03223, 0, 10]", ["00032", "03223", 0, 10]),
        ("[1:30, 2026-05-01, -.5, 1_000, off]", ["1:30", "2026-05-01", -0.5, 1000, False]),
        ("[64,32]", [64, 32]),
        ("[1,0,0, 0,1,0]", [1, 0, 0, 0, 1, 0]),
        ("a:\n\tb:\t1\t\n\tc:\n\t\t- 2", {"a": {"b": 1, "c": [2]}}),
        ("a:\N{NO-BREAK SPACE}1", {"a": 1}),
    ],
)
def test_yaml_means_what_it_seems_to(saved, content, value):
    assert read_yaml(saved(content)) == value


def test_yaml_exponents_are_numbers(saved):
    assert read_yaml(saved("a: 1e-4\nb: 2E3\nc: '1e-4'")) == {"a": 1e-4, "b": 2000.0, "c": "1e-4"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a: 1\na: 2", "line 2: the key 'a' appears twice"),
        ("a:\n  b:\n\tc: 1", "not tabs"),
        ("lr: [0,5, 0,25]", "line 1: '0,5' may be one number or two"),
        ("lr: [0,001]", "one number or two"),
        ("a: !!python/name:math.pi", "not valid YAML"),
        ("&loop [*loop]", "nested"),
        ("k0: &k0 [0]\n" + "".join(f"k{n + 1}: &k{n + 1} [{f'*k{n},' * 9}]\n" for n in range(12)), "aliases"),
    ],
)
def test_bad_yaml(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_yaml(saved(content))
