"""Draw docs/images/fits.gif: one generated walk, fitted from three kinds of input."""

import tempfile
from pathlib import Path

from PIL import Image

import lightning_fit
from lightning_fit.formats.video import open_video
from lightning_fit.synth.preview import contact_sheet
from lightning_fit.tools.samples import write_samples

FRAMES, STEP, SIDE = 60, 2, 280

with tempfile.TemporaryDirectory() as scratch:
    samples = Path(scratch, "samples")
    write_samples(samples, FRAMES)
    fits = {
        "from a headset": lightning_fit.fit_hmd(samples / "headset.csv"),
        "from one camera's keypoints": lightning_fit.fit_keypoints(samples / "keypoints.json", fps=30),
        "from markers": lightning_fit.fit_points(samples / "markers.trc"),
    }
    videos = [open_video(fit.save(Path(scratch, f"{number}.mp4"))[0]) for number, fit in enumerate(fits.values())]
    rows = zip(*(video.frames(range(0, FRAMES, STEP), (SIDE, SIDE)) for video in videos), strict=True)
    pictures = [Image.fromarray(contact_sheet([frame.image for frame in row], 3, list(fits))) for row in rows]

palette = pictures[len(pictures) // 2].quantize(96, Image.Quantize.MAXCOVERAGE, kmeans=2)
first, *others = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
first.save(Path(__file__).parents[1] / "images" / "fits.gif", save_all=True, append_images=others, duration=70, loop=0)
