"""`lightning-fit fit KIND`: one module for each kind of input, with a function named `command`."""

import typer

from lightning_fit.cli.fit import depth, face, hmd, keypoints, mesh, multiview, points, scan, video

app = typer.Typer(help="Fit a body to your own file, and export it.", no_args_is_help=True)
app.command("hmd")(hmd.command)
app.command("keypoints")(keypoints.command)
app.command("face")(face.command)
app.command("points")(points.command)
app.command("mesh")(mesh.command)
app.command("scan")(scan.command)
app.command("depth")(depth.command)
app.command("multiview")(multiview.command)
app.command("video")(video.command)
