import subprocess
import sys

import lightning_fit

RELEASED = {
    *("BodyModel", "FitResult", "HeadsetTracker", "InputError", "InputWarning", "Motion", "Result"),
    *("train", "evaluate", "sweep", "leaderboard", "load_model", "load_body", "read_motion", "convert", "export"),
    *("fit_face", "fit_hmd", "fit_keypoints", "fit_mesh", "fit_points", "fit_scan"),
    *("interpolate_meshes", "sample_bodies", "transfer_pose", "register_scan", "build_mesh_dataset"),
    *("fit_mesh_embedding", "fit_marker_embedding", "fit_joint_embedding"),
    *("fit_depth", "fit_multiview", "fit_video", "transfer_npm", "interpolate_npm"),
    *("build", "Method", "joint_angles", "read_people"),
    *("synthesize", "open_labelled", "LandmarkDetector", "transfer_body", "graft_face", "map_shapes"),
}


def test_the_public_names_are_the_released_ones():
    assert set(lightning_fit.__all__) == RELEASED
    assert all(getattr(lightning_fit, name).__name__ == name for name in RELEASED)


def test_the_command_line_starts_without_torch():
    code = "import sys, lightning_fit.cli.app; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
