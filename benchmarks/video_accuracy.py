"""`fit video` on each camera of a calibrated recording, with and without adaptation, against the triangulation.

    python -m benchmarks.video_accuracy FOLDER CALIBRATION [--camera NAME] [--detect]

Unless `--detect` is given, the fit reads the camera's own keypoint file, which is also one of the triangulated views.
`lightning-fit score videos` scores the default fit, for a leaderboard.
"""

import time
from pathlib import Path

import typer

from lightning_fit.fitting.video.fit import fit_video
from lightning_fit.formats.camera_folders import find_camera_files
from lightning_fit.formats.cameras import read_cameras
from lightning_fit.tools.real_videos import measure_motion, read_references


def main(folder: Path, calibration: Path, camera: str = "", detect: bool = False, model: str = "mocap") -> None:
    names, references = read_cameras(calibration).names, read_references(folder, calibration)
    if camera not in ("", *names):
        raise typer.BadParameter(f"The cameras are {', '.join(names)}.")
    for files, reference in zip(find_camera_files(folder, names), references.values(), strict=True):
        for label, steps in (("pretrained", 0), ("adapted", None)) if camera in ("", files.camera) else ():
            start = time.process_time()
            fit = fit_video(reference.video, keypoints=None if detect else files.keypoints, steps=steps, model=model)
            seconds, error = time.process_time() - start, measure_motion(fit.motion, reference)["pa_mpjpe_mm"]
            print(f"{files.camera} {label}: pa_mpjpe_mm {error:.1f}, {seconds:.0f} CPU-s")


if __name__ == "__main__":
    typer.run(main)
