import pytest

from lightning_fit.experiment.results import Result

PROTOCOL = {
    "task": "hmd",
    "data": "cmu",
    "split": "test",
    "body": "open",
    "joints": "22",
    "fps": "30",
    "fingerprint": "aaaa",
}


@pytest.fixture
def results(tmp_path):
    """Write a made-up result under `runs/`. Keywords replace its fields, and `protocol` some of its protocol."""
    folder = tmp_path / "runs"

    def add(model, error, protocol=(), **fields):
        values = {
            "samples": 100,
            "metrics": {"mpjpe_mm": error, "sensor_mm": 100 / error},
            "intervals": {"mpjpe_mm": (error - 1, error + 2)},
            "curves": {"mpjpe_mm": [2 * error, error]},
            "seconds_per_sample": 0.002,
            "command": f"lightning-fit eval {model}",
        }
        add.count += 1
        path = folder / str(add.count) / "result.json"
        Result(model, {**PROTOCOL, **dict(protocol)}, **{**values, **fields}).save(path)
        return path

    add.count, add.folder = 0, folder
    return add
