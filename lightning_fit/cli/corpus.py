"""`lightning-fit data corpus`."""

from pathlib import Path
from typing import Annotated

import typer


def corpus(
    root: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of BVH, ASF/AMC, C3D, TRC or npz motion.")],
    manifest: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, DIR/corpus.yaml.")] = None,
    sheet: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw what retargeting made of each source.")
    ] = None,
    priors: Annotated[
        Path | None, typer.Option(metavar="FILE.npz", help="Fit pose priors to it, for --config prior.poses=FILE.")
    ] = None,
    motion_model: Annotated[
        Path | None,
        typer.Option(metavar="FILE.npz", help="Fit a motion model to it, for data=sampled data.model=FILE."),
    ] = None,
) -> None:
    """Prepare a folder of motion for data=corpus, and list its splits and its broken takes."""
    from PIL import Image

    from lightning_fit.bodies.load import load_body
    from lightning_fit.common.errors import InputError
    from lightning_fit.common.files import atomic_path
    from lightning_fit.datasets.build_priors import write_priors
    from lightning_fit.datasets.sampled_build import write_motion_model
    from lightning_fit.tools.corpus.data import CorpusConfig, CorpusData
    from lightning_fit.tools.corpus.manifest import SPLITS

    if sheet and sheet.suffix.lower() != ".png":
        raise InputError(f"{sheet}: the sheet is a picture. Give a name that ends in .png.")
    data = CorpusData(
        CorpusConfig(name="corpus", root=str(root), manifest=str(manifest) if manifest else None), load_body()
    )
    store = data.store
    for source, takes in data.sources().items():
        minutes = {
            split: (store.lengths / store.fps)[takes][store.splits[takes] == split].sum() / 60 for split in SPLITS
        }
        shares = ", ".join(f"{split} {minutes[split]:.1f}" for split in reversed(SPLITS))
        typer.echo(f"{source}: {len(takes):,} takes; minutes of {shares}")
    for name, fault in data.skipped.items():
        typer.echo(f"Left out {name}: {fault}")
    if sheet:
        with atomic_path(sheet) as staged:
            Image.fromarray(data.contact_sheet()).save(staged, "PNG")
        typer.echo(f"Wrote {sheet}")
    if motion_model:
        typer.echo(f"Wrote {write_motion_model(data, motion_model)}")
    if priors:
        write_priors(data, priors)
        typer.echo(f"Wrote {priors}")
