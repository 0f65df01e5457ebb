import pytest

from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.config_files import shipped_configs
from lightning_fit.experiment.report.meanings import higher_is_better, meaning


@pytest.mark.parametrize("name", [name for name in shipped_configs() if "/" not in name and "-" not in name])
def test_every_shipped_metric_has_a_meaning(name, body):
    metrics = {key.partition("/")[0] for key in load_config(name).build_method(body).configure_metrics()}
    assert [metric for metric in metrics if meaning(metric) is None] == []


def test_a_meaning_is_composed_and_never_guessed():
    assert meaning("val/pa_v2v_head_mm").endswith(
        "scale and translation, on the head. In millimetres. Lower is better."
    )
    assert meaning("toe_mpjpe_mm") is None and meaning("optim.lr") is None
    assert higher_is_better("within_5mm_percent")
