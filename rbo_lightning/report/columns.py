"""The report of a tuned lasso: the columns that it keeps."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from .._experiment.console import tell
from .._storage.spreadsheet import write_names
from ..data import RegressionBatch

__all__ = ["ColumnReport"]

_NAMED = 10


class ColumnReport(Callback):
    """After the test of a `LassoTuning`, names the columns that it keeps, and writes columns.csv into `log_dir`."""

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: RegressionBatch, *_: Any, **__: Any
    ) -> None:
        # Every process takes part in agreeing on the folder.
        model, file = pl_module.refit(batch), Path(trainer.log_dir or trainer.default_root_dir, "columns.csv")
        if not trainer.is_global_zero:
            return
        write_names(
            file, ("column", "coefficient"), [*model.kept.items(), ("(intercept)", float(model.intercept))]
        )
        names = ", ".join(list(model.kept)[:_NAMED]) + ", ..." * (len(model.kept) > _NAMED)
        tell(
            f"Kept {len(model.kept)} of {len(model.coefficients)} columns ({names or 'none'}), listed in {file}"
        )
