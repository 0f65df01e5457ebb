"""The chain of stages: what each may change, and that a run survives a stop anywhere in it."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.checkpoints import find_model, read_checkpoint
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.trainer import make_trainer, quiet_lightning
from lightning_fit.experiment.training import train
from lightning_fit.methods.npm.module import stage_starts
from lightning_fit.methods.npm.stages import EncoderStage, PoseStage, ShapeStage
from tests.contract.two_processes import QUIET
from tests.experiment.support import assert_same_model, logged, sigterm_during_step

TINY = Path(__file__).parents[1] / "contract" / "tiny" / "npm.yaml"
QUICK = [*QUIET, "evaluate=false", "trainer.limit_val_batches=0", "trainer.log_every_n_steps=1"]
STAGES = ["method.shape.steps=3", "method.pose.steps=3", "trainer.max_steps=9"]
PAPER = [
    *(
        f"method.{space}.{key}"
        for space in ("shape", "pose")
        for key in ("decoder=mlp", "mlp.width=16", "mlp.layers=4")
    ),
    *("method.pose.size=6", "method.fit.solver=adam", "optim.schedule=step"),
    *("method.fit.adam.passes=2", "method.fit.adam.surface_points=400", "method.fit.adam.points=100"),
]


def fit(module, config, data, callbacks=()):
    with quiet_lightning():
        make_trainer(config.trainer, callbacks).fit(module, datamodule=data)


class Changes(Callback):
    """For each step: its batch, which parts of the model moved, and which rows of each table."""

    def __init__(self):
        self.steps = []

    def on_before_backward(self, trainer, method, loss):
        self.before = {name: values.clone() for name, values in method.model.named_parameters()}

    def on_train_batch_end(self, trainer, method, outputs, batch, batch_idx):
        moved = {name: values != self.before[name] for name, values in method.model.named_parameters()}
        rows = {name: moved[f"{name}_codes.weight"].any(1).nonzero()[:, 0].tolist() for name in ("shape", "pose")}
        self.steps.append((batch, {name.partition(".")[0] for name, mask in moved.items() if mask.any()}, rows))


@pytest.mark.parametrize("decoders", [[], PAPER], ids=["cpu", "paper"])
def test_a_step_moves_only_its_stage_and_the_codes_of_its_batch(decoders):
    config, changes = load_config(TINY, [*QUICK, *STAGES, *decoders]), Changes()
    method, data = config.build_method(), config.build_data()
    fit(method, config, data, [changes])
    for batch, moved, rows in changes.steps[1:3]:  # the grid's codes have no gradient until its bases leave zero
        assert moved == {"shape", "shape_codes"} and rows["shape"] == sorted(batch.identity.tolist())
    for batch, moved, rows in changes.steps[3:6]:
        assert moved == {"pose", "pose_codes"} and rows["pose"] == sorted(batch.pose.tolist())
    assert [moved for _, moved, _ in changes.steps[6:]] == [{"shape_encoder", "pose_encoder"}] * 3
    meshes = method.eval().predict(next(iter(data.val_dataloader())))
    assert len(meshes.vertices) == 2 and meshes.vertices.isfinite().all()


@pytest.mark.filterwarnings("ignore:You passed in a `val_dataloader`")
def test_each_stage_learns_under_a_trainer_of_its_own():
    config = load_config(TINY, [*QUICK, "trainer.max_steps=25", "data.view_batch=12", "optim.lr=5e-3"])
    torch.manual_seed(0)
    model, data = config.build_method().model, config.build_data()

    class Errors(Callback):
        """On one batch that training never draws, before and after."""

        def on_train_start(self, trainer, stage):
            self.values = [float(stage.losses(data.draw(10**6))[term].detach())]

        def on_train_end(self, trainer, stage):
            self.values.append(float(stage.losses(data.draw(10**6))[term].detach()))

    for kind, term in ((ShapeStage, "sdf"), (PoseStage, "flow"), (EncoderStage, "surface")):
        errors = Errors()
        fit(kind(model, config.optim), config, data, [errors])
        assert errors.values[1] < 0.9 * errors.values[0], term


def test_a_run_resumes_inside_a_stage_and_added_steps_go_to_the_encoders(tmp_path):
    whole = train(TINY, [*QUICK, *STAGES, f"out={tmp_path / 'whole'}"])
    settings = [*QUICK, *STAGES, f"out={tmp_path / 'stopped'}", "resume=true"]
    for step in (2, 5):
        with sigterm_during_step(step):
            train(TINY, settings)
    assert_same_model(train(TINY, settings), whole)
    longer = train(TINY, [*settings, "trainer.max_steps=11"])
    assert [step for step, _ in logged(longer, "train/surface")] == [6, 7, 8, 9, 10]
    assert read_checkpoint(longer / "last.ckpt")["stages"]["starts"] == [0, 3, 6]


def test_fine_tuning_keeps_the_decoders_also_when_it_resumes(tmp_path):
    first = train(TINY, [*QUICK, f"out={tmp_path / 'first'}"])
    wider = [f"init={first}", "data.sensor=kinect", "data.varied=0.5", "data.poses=15", "resume=true"]
    settings = [*QUICK, *wider, f"out={tmp_path / 'tuned'}"]
    with sigterm_during_step(1):
        train(TINY, settings)
    before, after = (find_model(run).weights for run in (first, train(TINY, settings)))
    changed = {name.split(".")[1] for name, values in after.items() if not torch.equal(values, before[name])}
    assert changed == {"shape_codes", "pose_codes", "placements", "shape_encoder", "pose_encoder"}
    with pytest.raises(InputError, match=r"Set data\.scale"):
        train(TINY, [*QUICK, f"init={first}", "data.scale=0.39", f"out={tmp_path / 'other'}"])


def test_a_short_run_still_reaches_every_stage():
    config = load_config("npm", ["method.shape.steps=3000", "method.pose.steps=1000"]).method
    assert [stage_starts(config, total) for total in (3, 300, 9000)] == [[0, 1, 2], [0, 150, 200], [0, 3000, 4000]]


def test_a_run_without_a_step_count_or_with_other_data_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"needs trainer\.max_steps"):
        train(TINY, [*QUICK, "trainer.max_steps=-1", "trainer.max_epochs=1", f"out={tmp_path / 'a'}"])
    with pytest.raises(InputError, match="data=clothed"):
        train(TINY, [*QUICK, "data=sampled", f"out={tmp_path / 'b'}"])
