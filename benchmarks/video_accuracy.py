"""`fit video` on each camera of a calibrated recording, against the triangulation from all of them.

    python -m benchmarks.video_accuracy FOLDER CALIBRATION [--camera NAME] [--detect]

FOLDER is laid out for `fit multiview`, with a video and keypoints for each camera. The reference is triangulated from
those keypoints, so it is no ground truth, and it shares one view's detections with the fit unless `--detect` is given.
"""

import time
from pathlib import Path

import torch
import typer

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.fitting.multiview.capture import load_capture
from lightning_fit.fitting.video.fit import fit_video
from lightning_fit.formats.camera_folders import find_camera_files
from lightning_fit.formats.cameras import read_cameras
from lightning_fit.metrics.body import PAMPJPE

_LIMBS = ("shoulder", "elbow", "wrist", "hip", "knee", "ankle")
JOINTS = (*(f"{side}_{part}" for part in _LIMBS for side in ("left", "right")), "upper_neck", "head_top")


def main(folder: Path, calibration: Path, camera: str = "", detect: bool = False, model: str = "mocap") -> None:
    rig = read_cameras(calibration)
    if camera not in ("", *rig.names):
        raise typer.BadParameter(f"The cameras are {', '.join(rig.names)}.")
    reference, valid = load_capture(folder, rig).triangulated(JOINTS)
    whole = valid.all(dim=1)
    for files in find_camera_files(folder, rig.names):
        if files.video is not None and camera in ("", files.camera):
            for label, steps in (("pretrained", 0), ("adapted", None)):
                start = time.process_time()
                fit = fit_video(files.video, keypoints=None if detect else files.keypoints, steps=steps, model=model)
                seconds = time.process_time() - start
                assert fit.body is not None
                with torch.no_grad():
                    points = fit.body.play(fit.motion).points(keypoint_set(fit.body, JOINTS))
                error = 1000 * PAMPJPE().measure(points[whole], reference[whole]).mean()
                print(f"{files.camera} {label}: pa_mpjpe_mm {error:.1f}, {whole.sum()} frames, {seconds:.0f} CPU-s")


if __name__ == "__main__":
    typer.run(main)
