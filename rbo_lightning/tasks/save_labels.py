"""Keeping the result of an adaptation."""

from pathlib import Path
from typing import Any

import lightning
import numpy as np

from ..errors import BilevelError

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
        folder = Path(trainer.log_dir or trainer.default_root_dir)  # every rank must ask
        if not trainer.is_global_zero:
            return
        classes = getattr(getattr(trainer, "datamodule", None), "classes", None)
        for name, labels in pl_module.predict_step(batch).items():
            path, indices = folder / f"labels_{name}.npy", labels.cpu().numpy()
            try:
                folder.mkdir(parents=True, exist_ok=True)
                np.save(path, indices if classes is None else classes[indices])
            except OSError as error:
                raise BilevelError(
                    f"Cannot write {path}: {error}. Choose another default_root_dir."
                ) from error
