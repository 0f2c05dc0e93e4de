"""Keeping the result of an adaptation."""

import io
from pathlib import Path
from typing import Any

import lightning
import numpy as np

from .._storage.atomic import write_atomically

__all__ = ["SaveTargetLabels"]


class SaveTargetLabels(lightning.Callback):
    """After an `Adaptation`'s test, writes each pair's predicted labels to `labels_<pair>.npy` beside the log.

    They are in the datamodule's `classes` if it has any.
    """

    def on_test_batch_end(
        self,
        trainer: lightning.Trainer,
        pl_module: lightning.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        folder = Path(trainer.log_dir or trainer.default_root_dir)  # every process must ask
        if not trainer.is_global_zero:
            return
        classes = getattr(getattr(trainer, "datamodule", None), "classes", None)
        for name, labels in pl_module.predict_step(batch).items():
            content, indices = io.BytesIO(), labels.cpu().numpy()
            np.save(content, indices if classes is None else classes[indices])
            write_atomically(folder / f"labels_{name}.npy", content.getbuffer())
