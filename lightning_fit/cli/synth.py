"""`lightning-fit synth`."""

import json
import re
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from lightning_fit.cli.fit.shared import Body
from lightning_fit.cli.options import AsJson
from lightning_fit.common.errors import InputError


def synth(
    out: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder, or one to resume or add to.")],
    count: Annotated[int, typer.Option("--count", "-n", help="Samples, over all shards. Each is one person.")] = 16,
    frames: Annotated[int, typer.Option(help="Frames in a sample. More than one makes clips.")] = 1,
    views: Annotated[int, typer.Option(help="Cameras in a sample. More than one makes calibrated rigs.")] = 1,
    size: Annotated[str, typer.Option(metavar="SIDE|WxH", help="Of the pictures, in pixels.")] = "256",
    passes: Annotated[
        str, typer.Option(help="What to write beside rgb, mask and landmarks. There are also alpha and mesh.")
    ] = "parts,depth,normals,albedo,uv,flow",
    seed: Annotated[int, typer.Option(help="With the split and a sample's number, it decides the sample.")] = 0,
    split: Annotated[str, typer.Option(help="train, val, test or all. Each has its own people and motion.")] = "train",
    motion: Annotated[str, typer.Option(help="sampled, which needs no download, or cmu or amass.")] = "sampled",
    root: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder of the CMU or AMASS files.")] = None,
    assets: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Your own HDRIs, backgrounds, textures and garments.")
    ] = None,
    body: Body = None,
    renderer: Annotated[str, typer.Option(help="embree, or cycles after `data download blender`.")] = "embree",
    samples: Annotated[int, typer.Option(help="Cycles' samples per pixel.")] = 16,
    shard: Annotated[str, typer.Option(metavar="K/N", help="Write every Nth sample, starting with K.")] = "0/1",
    workers: Annotated[int, typer.Option(help="Processes that render. One for each core is fastest.")] = 1,
    as_json: AsJson = False,
) -> None:
    """Generate labelled pictures of people: stills, clips, or either from several calibrated cameras."""
    sides = re.fullmatch(r"([0-9]{1,9})(?:x([0-9]{1,9}))?", size.strip().lower())
    if sides is None:
        raise InputError(f"--size {size} is no size. Write one side, such as 256, or both, such as 640x480.")
    share = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", shard.strip())
    if share is None:
        raise InputError(f"--shard {shard} is no shard. Write which one and of how many, such as 0/4.")

    started = time.perf_counter()
    from lightning_fit.tools.synthesize import synthesize

    with redirect_stdout(sys.stderr):
        made = synthesize(
            out,
            count,
            frames=frames,
            views=views,
            size=(int(sides[1]), int(sides[2] or sides[1])),
            passes=passes.lower().replace(",", " ").split(),
            seed=seed,
            split=split,
            motion=motion,
            root=root,
            assets=assets,
            body=body or "open",
            renderer=renderer,
            samples=samples,
            shard=(int(share[1]), int(share[2])),
            workers=workers,
        )
    seconds = time.perf_counter() - started
    if as_json:
        counts = {"samples": len(made.samples), "images": len(made), "seconds": round(seconds, 2)}
        typer.echo(json.dumps({"format_version": 1, "folder": str(out), **counts, "settings": made.settings}, indent=2))
        return
    typer.echo(f"{out} holds {len(made.samples):,} of {count:,} samples: {len(made):,} pictures ({seconds:.1f} s).")
    if len(made):
        typer.echo(f"Look at {out / 'contact_sheet.jpg'}")
