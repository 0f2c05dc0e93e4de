"""Timing the training steps of a module under a real Trainer."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import lightning

from .harness import Laps


def time_steps(
    module: lightning.LightningModule,
    batches: Iterable[Any],
    laps: Laps,
    judge: Callable[[Any], dict[str, float]],
) -> None:
    """Each lap times all that the Trainer does for one batch, and reports `judge(batch)`."""
    supply = iter(batches)

    class Loader:
        def __len__(self) -> int:
            return sys.maxsize  # without a length, the Trainer fetches a batch ahead

        def __iter__(self) -> Iterator[Any]:
            for lap in laps:
                batch = next(supply)
                with lap:
                    yield batch
                lap.figures = judge(batch)

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    lightning.pytorch.disable_possible_user_warnings()
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, Loader())
