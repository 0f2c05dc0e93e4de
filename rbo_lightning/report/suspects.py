"""The report of hyper-cleaning: a table of the suspect labels, and a picture of the worst."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer

from .._experiment.console import tell
from .._storage.spreadsheet import write_names
from ..data import LabelledBatch, Preprocessing
from ..data._files.file import File
from ..data._files.images import read_images
from ..tasks import Suspect
from ._pictures import draw_sheet

__all__ = ["SuspectReport"]

_TITLE = "The most suspect labels: given → suggested"
_SHOWN = 40
_THUMBNAIL_SIDE = 128


class SuspectReport(Callback):
    """After the test of a `HyperCleaning`, writes suspects.csv, and for images suspects.png, into `log_dir`."""

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: LabelledBatch, *_: Any, **__: Any
    ) -> None:
        # Every process takes part in the solve, and in agreeing on the folder.
        suspects, folder = pl_module.suspects(batch), Path(trainer.log_dir or trainer.default_root_dir)
        if not trainer.is_global_zero:
            return
        source = batch.provenance.source if batch.provenance else batch.inputs.numpy(force=True)
        _write_table(folder / "suspects.csv", suspects, source if source.dtype.kind == "U" else None)
        tell(
            f"Labels that look wrong: {len(suspects)} of {len(batch.inputs)}, listed in {folder / 'suspects.csv'}"
        )
        worst = suspects[:_SHOWN]
        if worst and (images := _as_images(source[[suspect.row for suspect in worst]])) is not None:
            captions = [(str(x.label), f"→ {x.suggested_label}", f"row {x.row}") for x in worst]
            draw_sheet(folder / "suspects.png", _TITLE, images, captions)


def _write_table(file: Path, suspects: list[Suspect], paths: np.ndarray | None) -> None:
    rows = suspects if paths is None else [(*suspect, str(paths[suspect.row])) for suspect in suspects]
    header = Suspect._fields if paths is None else (*Suspect._fields, "path")
    write_names(
        file, header, ([float(f"{x:.4g}") if isinstance(x, float) else x for x in row] for row in rows)
    )


def _as_images(samples: np.ndarray) -> np.ndarray | None:
    """Grey or colour images with values from 0 to 1, if that is what the samples look like."""
    if samples.dtype.kind == "U":
        if not all(map(os.path.isfile, samples)):  # they lie in an archive
            return None
        samples = read_images(
            [File.on_disk(Path(path)) for path in samples], Preprocessing(_THUMBNAIL_SIDE, 3)
        )
    if samples.ndim == 4 and samples.shape[-1] not in (1, 3):
        samples = np.moveaxis(samples, 1, -1)
    if samples.ndim != 3 and not (samples.ndim == 4 and samples.shape[-1] in (1, 3)):
        return None
    shifted = samples.astype(np.float64) - samples.min()
    return shifted / (shifted.max() or 1)
