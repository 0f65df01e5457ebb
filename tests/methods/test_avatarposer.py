import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputWarning
from lightning_fit.experiment.training import build, train
from lightning_fit.methods.baselines.avatarposer import encode

SMALL = ["data=sampled", "data.clips=8", "body=open-reduced", "method.metric_vertices=16", "data.batch_size=32"]
SMALL += ["method.frames=4", "method.width=32", "method.layers=1", "method.feedforward=32", "data.window=5"]


def test_it_has_the_papers_size():
    """Comparisons with AvatarPoser give its size as 4.12 million parameters."""
    method, _ = build("avatarposer-paper", ["body=open-reduced", "method.metric_vertices=16"])
    assert round(sum(parameter.numel() for parameter in method.parameters()) / 1e6, 2) == 4.12


def test_its_inputs_are_the_sensors_and_their_changes():
    method, data = build("avatarposer", [*SMALL, "method.visibility=half"])
    signals = method.signals(data.draw(0))
    features = encode(signals).unflatten(-1, (3, 18)).numpy()
    before, now = (Rotation.from_matrix(signals.orientations[0, frame, 0]) for frame in (2, 3))
    position, step = signals.positions[0, 3, 0], signals.positions[0, 3, 0] - signals.positions[0, 2, 0]
    columns = [turn.as_matrix()[:, :2].T.ravel() for turn in (now, before.inv() * now)]
    np.testing.assert_allclose(features[0, 3, 0], np.r_[position, columns[0], step, columns[1]], atol=1e-5)
    hidden = ~signals.visible[..., :3].numpy()
    assert hidden.any() and not features[hidden].any()


@pytest.mark.parametrize("centred", [False, True])
def test_it_is_causal_and_hangs_from_the_head(centred):
    # The random weights of seed 0 give one nearly degenerate 6D rotation, which magnifies rounding.
    method, data = build("avatarposer", [*SMALL, f"method.centred={centred}", "seed=1"])
    batch = data.draw(0)
    early = batch._replace(scored=batch.scored & (torch.arange(5) < 3))
    changed = early._replace(poses=torch.cat([batch.poses[:, :3], 0 * batch.poses[:, 3:]], dim=1))
    with torch.no_grad():
        found, moved = method.eval()(early), method(early._replace(translation=batch.translation + torch.eye(3)[0]))
        torch.testing.assert_close(method(changed), found)
    assert torch.allclose(moved.rotations, found.rotations, atol=1e-4) == centred
    betas = batch.betas[early.scored.nonzero()[:, 0]]
    heads = method.body.pose(found.rotations[0], found.translation[0], betas).joints[:, 15]
    torch.testing.assert_close(heads, method.signals(batch).positions[early.scored][:, 0])


def test_it_learns_to_beat_the_mean_pose():
    """The mean pose is turned and hung as the head is, so it already knows the heading."""
    method, data = build("avatarposer", [*SMALL, "method.centred=true", "method.dropout=0", "method.root_weight=0.3"])
    optimizer = torch.optim.Adam(method.parameters(), lr=4e-3)
    for number in range(200):
        optimizer.zero_grad()
        sum(method.losses(data.draw(number)).values()).backward()
        optimizer.step()
    batch = data.draw(1000)
    with torch.no_grad():
        rotations, translation = method.eval()(batch)
    true, signals = method._truth(batch), method.signals(batch).at(batch.scored)
    joints = method.body.pose(rotations[0], translation[0], true.coefficients).joints[:, :22]
    offsets = (true.joints[:, :22] - signals.positions[:, :1]) @ signals.orientations[:, 0]
    assert (joints - true.joints[:, :22]).norm(dim=-1).mean() < (offsets - offsets.mean(0)).norm(dim=-1).mean()


def test_a_window_too_short_for_its_memory_is_named(tmp_path):
    settings = [*SMALL, "data.window=3", "trainer.max_steps=1", "data.val_samples=4", "evaluate=false"]
    with pytest.warns(InputWarning, match="data.window=5"):
        train("avatarposer", [*settings, "wandb.mode=disabled", f"out={tmp_path}"])


def test_its_shortcut_gives_what_torchs_encoder_does():
    model = build("avatarposer", ["data=sampled", "method.feedforward=64"])[0].train(False)
    tokens, padding = torch.randn(3, 20, 256), torch.arange(20) < torch.tensor([[0], [5], [19]])
    expected = model.encoder(tokens, src_key_padding_mask=padding)[:, -1]
    torch.testing.assert_close(model._encode_last(tokens, padding), expected, atol=1e-5, rtol=1e-5)
