from pathlib import Path

from lightning_fit.experiment import demo
from lightning_fit.experiment.results import Result

TINY = ["trainer.max_steps=2", "data.batch_size=2", "data.max_samples=8", "wandb.mode=disabled"]


def test_the_demo_scores_both_models_under_one_protocol(cli):
    outcome = cli("demo", "--out", "my demo", *TINY, "method.visibility=half")
    assert outcome.exit_code == 0, outcome.stderr
    trained, shipped = (Result.load(next(Path("my demo").glob(name))) for name in ("result.json", "result-*.json"))
    assert trained.protocol == shipped.protocol
    assert (trained.protocol["data"], trained.protocol["visibility"]) == ("sampled", "half")
    assert "1 hmd (shipped)" in " ".join(outcome.stdout.split()) and "generated data" in outcome.stdout

    page = Path("my demo/report.html").read_text(encoding="utf-8")
    assert page.count("<polyline") == len(trained.curves) + len(shipped.curves) > 0
    assert page.count('src="data:image/png') == len(trained.previews) + len(shipped.previews) > 0


def test_the_demo_goes_on_without_a_shipped_model_that_cannot_be_used(cli, monkeypatch):
    monkeypatch.setattr(demo, "SHIPPED", "absent")
    outcome = cli("demo", *TINY)
    assert outcome.exit_code == 0 and "left out" in outcome.stderr
    assert Path("runs/demo/report.html").exists()
