import math

import numpy as np
import pytest
from scipy import stats

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.sweep.file import read_sweep

QUANTILES = (np.arange(200) + 0.5) / 200
TRAIN = ["train", "hmd", "${args_no_hyphens}"]


@pytest.fixture
def parameter(sweep_file):
    return lambda spec, method="random": read_sweep(sweep_file(method=method, parameters={"x": spec})).parameters["x"]


@pytest.mark.parametrize(
    ("name", "keys", "reference"),
    [
        (None, {"min": 1, "max": 4}, stats.randint(1, 5)),
        (None, {"min": 1, "max": 4.0}, stats.uniform(1, 3)),
        ("int_uniform", {"min": -2, "max": 2}, stats.randint(-2, 3)),
        ("uniform", {"min": 1, "max": 4}, stats.uniform(1, 3)),
        ("log_uniform", {"min": -3, "max": 1}, stats.loguniform(math.exp(-3), math.e)),
        ("log_uniform_values", {"min": 1e-4, "max": 0.1}, stats.loguniform(1e-4, 0.1)),
        ("inv_log_uniform", {"min": -3, "max": 1}, stats.loguniform(1 / math.e, math.exp(3))),
        ("inv_log_uniform_values", {"min": 0.01, "max": 5}, stats.loguniform(0.01, 5)),
        ("normal", {}, stats.norm()),
        ("normal", {"mu": 3, "sigma": 0.5}, stats.norm(3, 0.5)),
        ("log_normal", {"mu": 1, "sigma": 2}, stats.lognorm(2, scale=math.e)),
        ("beta", {"a": 2, "b": 5}, stats.beta(2, 5)),
        ("q_uniform", {"min": 0, "max": 1, "q": 0.1}, stats.uniform()),
        ("q_log_uniform", {"min": 2, "max": 5, "q": 4}, stats.loguniform(math.exp(2), math.exp(5))),
        ("q_log_uniform_values", {"min": 32, "max": 256, "q": 8}, stats.loguniform(32, 256)),
        ("q_normal", {"sigma": 9, "q": 2}, stats.norm(0, 9)),
        ("q_log_normal", {"q": 0.5}, stats.lognorm(1)),
        ("q_beta", {"a": 2, "b": 2, "q": 0.25}, stats.beta(2, 2)),
    ],
)
def test_distributions_match_scipy(parameter, name, keys, reference):
    ours = parameter({**keys, "distribution": name} if name else keys)
    expected = reference.ppf(QUANTILES)
    if "q" in keys:
        expected = np.round(expected / keys["q"]) * keys["q"]
    np.testing.assert_allclose([ours.value(float(quantile)) for quantile in QUANTILES], expected, rtol=1e-9)


def test_quantised_values_are_spelled_plainly(parameter):
    assert str(parameter({"distribution": "q_uniform", "min": 0, "max": 1, "q": 0.1}).value(0.3)) == "0.3"
    assert str(parameter({"distribution": "q_uniform", "min": 0, "max": 100}).value(0.64)) == "64"


def test_probabilities_weigh_the_values(parameter):
    weighted = parameter({"values": ["a", "b", "c"], "probabilities": [0.1, 0.0, 0.9]})
    drawn = [weighted.value(quantile) for quantile in QUANTILES]
    assert [drawn.count(value) for value in "abc"] == [20, 0, 180]


def test_ranges_on_a_grid(parameter):
    assert list(parameter({"min": 2, "max": 4}, "grid").values) == [2, 3, 4]
    stepped = parameter({"distribution": "q_uniform", "min": 0.1, "max": 0.5, "q": 0.1}, "grid")
    assert stepped.values == [0.1, 0.2, 0.3, 0.4]


def test_nested_parameters_become_dotted_keys(sweep_file):
    nested = {"optim": {"parameters": {"lr": {"values": [1, 2]}, "betas": {"value": [0.9, 0.99]}}}}
    assert list(read_sweep(sweep_file(parameters=nested)).parameters) == ["optim.lr", "optim.betas"]


@pytest.mark.parametrize(
    "start",
    [["lightning-fit"], ["/opt/venv/bin/lightning-fit"], ["${env}", "${interpreter}", "-m", "lightning_fit"]],
)
def test_spellings_of_the_command(sweep_file, monkeypatch, start):
    monkeypatch.setenv("MOTION", "/my data")
    sweep = read_sweep(sweep_file(command=[*start, *TRAIN, "data.root=${envvar:MOTION}/cmu"]))
    assert (sweep.experiment, sweep.overrides({"x": None})) == ("hmd", ["x=None", "data.root=/my data/cmu"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"paramters": {}}, "Did you mean 'parameters'"),
        ({"method": "bayesian"}, "Did you mean 'bayes'"),
        ({"metric": None}, "has no `metric`"),
        ({"metric": {"name": "a", "goal": "minimise"}}, "Did you mean 'minimize'"),
        ({"run_cap": 0}, "above 0"),
        ({"command": None}, "has no `command`"),
        ({"command": ["python", "other.py", *TRAIN]}, "does not run `lightning-fit train"),
        ({"command": ["lightning-fit", "train", "hmd", "${args_json}"]}, "would not get their values"),
        ({"command": ["lightning-fit", *TRAIN, "a=${envvar:NOT_SET_HERE}"]}, "variable NOT_SET_HERE"),
        ({"parameters": {}}, "`parameters` is empty"),
        ({"parameters": {"x": [1, 2]}}, "must be a mapping"),
        ({"parameters": {"x": {"values": []}}}, "empty list"),
        ({"parameters": {"x": {"min": 2, "max": 1}}}, "min 2 above max 1"),
        ({"parameters": {"x": {"min": 0.0, "max": math.nan}}}, "must be finite"),
        ({"parameters": {"x": {"min": 0.0, "max": 1.0}}}, "`parameters.x` cannot be laid on a grid"),
        ({"parameters": {"x": {"min": 0, "max": 10**12}}}, "more than 100,000"),
        ({"parameters": {"x": {"values": [1, 2], "probabilities": [0.5, 0.6]}}}, "invalid probabilities"),
        ({"parameters": {"x": {"distribution": "log_uniform_values", "min": 0, "max": 1}}}, "above 0"),
        ({"parameters": {"x": {"distribution": "log_uniform", "min": 32, "max": 1024}}}, "are exponents"),
        ({"parameters": {"a.b": {"value": 1}, "a": {"parameters": {"b": {"value": 2}}}}}, "sets 'a.b' twice"),
        ({"early_terminate": {"type": "hyperband", "max_iter": 27}}, "has no `s`"),
        ({"early_terminate": {"type": "hyperband", "max_iter": 2, "s": 1}}, "leaves no bracket"),
    ],
)
def test_mistakes_are_named(sweep_file, keys, message):
    with pytest.raises(InputError, match=rf"search\.yaml.*{message}"):
        read_sweep(sweep_file(**keys))


def test_a_file_saved_by_notepad_reads_the_same(sweep_file):
    path = sweep_file(method="random", parameters={"x": {"min": 0.0001, "max": 0.1}})
    clean = read_sweep(path)
    path.write_bytes(path.read_text().replace("0.0001", "1e-4").replace("\n", "\r\n").encode("utf-16"))
    assert read_sweep(path).fingerprint == clean.fingerprint
