"""The README's picture: `python benchmarks/hmd_sheet.py docs/images/hmd.jpg`."""

import sys

import torch
from PIL import Image

from lightning_fit import load_model
from lightning_fit.experiment.config import load_config
from lightning_fit.geometry.rotations import from_rotvec, heading
from lightning_fit.methods.fitter.hmd.module import frames_at
from lightning_fit.synth.preview import contact_sheet, render_meshes
from lightning_fit.synth.view import View

BODIES, FRAME, SIZE = 7, 90, (200, 280)
FIT, TRUTH, SENSOR = "#edad40", "#618fd6", "#c42f2f"


@torch.no_grad()
def main(path: str) -> None:
    """One frame from each of the first sampled test clips, with none passed over. Fits above, the truth below."""
    method = load_model("hmd-temporal")
    body, batch = method.body, next(iter(load_config("hmd").build_data().test_dataloader()))
    clips = frames_at(batch, torch.arange(BODIES), torch.arange(FRAME + 1).expand(BODIES, -1))
    clips.scored[:, :-1] = False
    prediction = method.predict(clips)
    fitted = body.pose(prediction.rotations[-1], prediction.translation[-1], clips.betas)
    true = body.pose(from_rotvec(clips.poses[:, -1]), clips.translation[:, -1], clips.betas)
    sensors, facing = method.signals(clips).positions[:, -1, :3], heading(true.rotations[:, 0])

    fits, truths = [], []
    for fit, truth, points, angle in zip(fitted.vertices(), true.vertices(), sensors, facing.tolist(), strict=True):
        view = View.framing(torch.cat([fit, truth]).numpy(), SIZE, angle + 0.6, 0.15)
        fits.append(render_meshes([(fit, body.faces, FIT)], points, point_colour=SENSOR, view=view, floor=True))
        truths.append(render_meshes([(truth, body.faces, TRUTH)], view=view, floor=True))
    Image.fromarray(contact_sheet(fits + truths, BODIES)).save(path, quality=88)


if __name__ == "__main__":
    main(sys.argv[1])
