import pytest

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.catalogue import shipped_baselines
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.config_files import shipped_configs
from lightning_fit.experiment.registry import METHODS


@pytest.mark.parametrize("name", shipped_configs())
def test_shipped_configs_load(name):
    config = load_config(name)
    assert METHODS[config.method.name].trainable == (name not in shipped_baselines())


@pytest.mark.parametrize(
    ("override", "read", "expected"),
    [
        ("optim.lr=1e-05", lambda c: c.optim.lr, 1e-5),
        ("--optim.lr=1", lambda c: c.optim.lr, 1.0),
        ("optim={'lr': 0.5}", lambda c: (c.optim.lr, c.optim.warmup_steps), (0.5, 2)),
        ("optim={lr: 1e-4}", lambda c: c.optim.lr, 1e-4),
        ("optim.betas=[0.5, 0.6]", lambda c: c.optim.betas, (0.5, 0.6)),
        ("method.width=256.0", lambda c: c.method.width, 256),
        ("method.broken=none", lambda c: c.method.broken, "none"),
        ("data.epoch_samples=None", lambda c: c.data.epoch_samples, None),
        ("data.epoch_samples=null", lambda c: c.data.epoch_samples, None),
        ("resume=True", lambda c: c.resume, True),
        ("out=1e5", lambda c: c.out, "1e5"),
        ("name=007", lambda c: c.name, "007"),
        ("data.root=my data: é=1", lambda c: c.data.root, "my data: é=1"),
        ("trainer.max_steps=1e3", lambda c: c.trainer["max_steps"], 1000),
        ("trainer.max_time=00:12:00:00", lambda c: c.trainer["max_time"], "00:12:00:00"),
        ("trainer.precision=bf16-mixed", lambda c: c.trainer["precision"], "bf16-mixed"),
        ("trainer.devices=[0,1]", lambda c: c.trainer["devices"], [0, 1]),
    ],
)
def test_overrides_are_read_as_their_keys_type(toy, override, read, expected):
    value = read(load_config(toy, [override]))
    assert value == expected and type(value) is type(expected)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("method.widht=3", "unknown key 'method.widht'. Did you mean 'method.width'"),
        ("trainer.max_step=3", "Did you mean 'trainer.max_steps'"),
        ("sead=3", "Did you mean 'seed'"),
        ("lr=3", "Did you mean 'optim.lr'"),
        ("data=cloud", "no data set called 'cloud'. Did you mean 'clouds'"),
        ("method=os:system", "no method called"),
        ("method.width=wide", "method.width.*'wide'"),
        ("method.visible=some", "method.visible.*'all', 'half'"),
        ("optim=3", "optim is a section"),
        ("seed.first=3", "seed"),
        ("optim.lr=nan", "optim.lr is nan"),
        ("trainer.precision=bf16-true", "float32 weights"),
        ("trainer.accumulate_grad_batches=0", "must be positive"),
        ("seed=-1", "seed must be"),
        ("trainer.max_steps=many", "trainer.max_steps cannot be 'many'"),
        ("trainer.callbacks=[os.system]", "trainer.callbacks cannot be"),
        ("name=${oc.env:HOME}", "interpolation is not supported"),
        ("seed", "key=value"),
    ],
)
def test_bad_overrides_are_named(toy, override, message):
    with pytest.raises(InputError, match=message):
        load_config(toy, [override])


@pytest.mark.parametrize("order", [1, -1])
def test_swapping_the_data_keeps_only_shared_keys(toy, tmp_path, order):
    path = tmp_path / "noisy.yaml"
    path.write_text(f"base: {toy}\ndata: {{noise: 0.5, root: clouds, max_samples: 7}}")
    data = load_config(path, ["data=recorded-clouds", "data.take=3"][::order]).data
    assert (data.name, data.batch_size, data.max_samples, data.take) == ("recorded-clouds", 8, 7, 3)
    assert (data.noise, data.root) == (0.2, None)


def test_a_file_extends_its_base(toy, tmp_path):
    (tmp_path / "wide.yaml").write_text(f"base: {toy}\nname: wide\nmethod: {{width: 32, visible: half}}")
    (tmp_path / "long.yaml").write_text("base: wide\ntrainer: {max_epochs: 5}")
    (tmp_path / "mean.yaml").write_text("base: wide.yaml\nmethod: toy-mean")
    long = load_config(tmp_path / "long.yaml")
    assert (long.method.width, long.optim.lr, long.name) == (32, 0.01, None)
    assert long.trainer["max_epochs"] == 5 and "max_steps" not in long.trainer
    assert load_config(tmp_path / "mean.yaml").method.visible == "half"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("base: other", "extends itself"),
        ("base: absent", "no experiment or YAML file called 'absent'"),
        ("- a list", "not an experiment"),
        ("data: clouds", "method.name is not set"),
        ("format_version: 2", "Upgrade"),
        ("method: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("method: toy\ndata: {name: clouds, root: '${oc.env:HOME}'}", "interpolation"),
        ("method: toy\ndata: clouds\ntrainer: 3", "trainer is a section"),
    ],
)
def test_bad_files_are_named(toy, tmp_path, text, message):
    (tmp_path / "other.yaml").write_text("base: bad")
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(InputError, match=f"bad.yaml.*{message}"):
        load_config(tmp_path / "bad.yaml")
