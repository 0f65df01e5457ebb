import pytest

from lightning_fit.common.errors import InputWarning
from lightning_fit.experiment import trainer
from lightning_fit.experiment.config import load_config


@pytest.mark.parametrize(("native", "expected"), [(True, "bf16-mixed"), (False, "32-true")])
def test_auto_follows_the_hardware(toy, monkeypatch, native, expected):
    monkeypatch.setattr(trainer, "has_bfloat16", lambda device: native)
    assert trainer.make_trainer(load_config(toy, ["trainer.precision=auto"]).trainer).precision == expected


def test_emulated_bfloat16_is_used_when_asked_for_with_a_warning(monkeypatch):
    monkeypatch.setattr(trainer, "has_bfloat16", lambda device: False)
    with pytest.warns(InputWarning, match="trainer.precision=auto"):
        assert trainer.make_trainer({"precision": "bf16-mixed", "accelerator": "cpu"}).precision == "bf16-mixed"
