"""The base of the few-shot tasks."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from ... import Method
from ..._validation import require_positive
from ...errors import ProblemError
from .._decay import Decaying
from ._batch import (
    Examples,
    Layout,
    check_shapes,
    cross_entropy,
    fill_padding,
    mean_without_padding,
    tensors_of,
)

Variables = dict[str, Tensor]


class EpisodicTask(Decaying):
    """A bilevel problem with an inner problem for each episode. Override `init_inner` and `inner_loss`.

    A batch is `(support, support_labels, query, query_labels)`, as in `rbo.data.Episodes`. A classifier also
    overrides `logits`, and gets the outer loss, the accuracy, predictions and checks of the labels. Any other
    task overrides `outer_loss`, and may override `episode_metrics`.

    Args:
        method: None means `rbo.methods.Auto()`.
        decay_steps: Warm the outer step size up, then lower it to a hundredth by this step. None keeps it fixed.

    Example:
        >>> class Linear(rbo.tasks.EpisodicTask):
        ...     def init_inner(self, batch):
        ...         return {"w": torch.zeros(len(batch[0]), 2, 2)}
        ...
        ...     def inner_loss(self, inner, batch):
        ...         support, labels = batch[:2]
        ...         margins = (support @ inner["w"]) * (labels[..., None] == torch.arange(2))
        ...         return inner["w"].square().sum((1, 2)) - margins.sum((1, 2))
        ...
        ...     def logits(self, inner, batch):
        ...         return batch[2] @ inner["w"]
        >>> points = torch.eye(2)[None]
        >>> Linear().predict_probabilities(points, torch.tensor([[1, 0]]), points).argmax(-1)
        tensor([[1, 0]])
    """

    per_task = True

    def __init__(self, method: Method | None = None, decay_steps: int | None = None) -> None:
        super().__init__(method=method)
        require_positive(self, decay_steps=decay_steps)
        self.decay_steps = decay_steps
        self._means: dict[tuple[int, str], EpisodeMean] = defaultdict(EpisodeMean)
        self._loader_index = 0
        self._transferred: tuple[Tensor, Tensor, tuple[int, int], Layout] | None = None

    def embed(self, batch: Any) -> Any:
        """For a classifier, check the batch, and put real examples in the place of padding. Its label stays -1."""
        if not self._classifies or not self._layout(batch).padded:
            return batch
        support, support_labels, query, query_labels = batch
        parts = fill_padding(support, support_labels), support_labels, fill_padding(query, query_labels)
        return getattr(batch, "_make", tuple)((*parts, query_labels))

    def logits(self, inner: Variables, batch: Any) -> Tensor:
        """For a classifier: of shape (tasks, queries, classes). `embed`'s result must end with the query labels."""
        raise ProblemError(f"{type(self).__name__} has no logits. Override logits, or else outer_loss.")

    def outer_loss(self, inner: Variables, batch: Any) -> Tensor:
        """The queries' mean cross-entropy."""
        return cross_entropy(self.logits(inner, batch), batch[-1])

    def episode_metrics(self, inner: Variables, batch: Any) -> Variables:
        """Figures with one value for each task: by default, a classifier's accuracy.

        Validation and test log the mean over all episodes, and the half-width of its 95% interval as `<name>_ci95`.
        """
        if not self._classifies:
            return {}
        logits, labels = self.logits(inner, batch), batch[-1]
        return {"accuracy": mean_without_padding((logits.argmax(-1) == labels).to(logits.dtype), labels)}

    def compute_metrics(self, inner: Variables, batch: Any) -> Variables:
        figures = self.episode_metrics(inner, batch)
        if self.stage == "train":
            return figures
        tasks = len(next(iter(inner.values())))
        for name, values in figures.items():
            if values.shape != (tasks,):
                raise ProblemError(
                    f"episode_metrics gave {name!r} the shape {tuple(values.shape)}. Give one value for each "
                    f"task, shape ({tasks},)."
                )
            self._means[self._loader_index, name].to(self.device).update(values)
        return {}

    def predict_probabilities(self, support: Examples, support_labels: Tensor, query: Examples) -> Tensor:
        """Of shape (tasks, queries, classes), always in evaluation mode."""
        return self._probabilities(support, support_labels, query)

    def predict_step(self, batch: Sequence[Any], batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        """A classifier gives each query's class probabilities. They need no labels, and mean nothing for padding.

        If all of an episode's query labels are -1, they count as unknown, and every query is predicted.
        """
        if not self._classifies:
            return super().predict_step(batch, batch_idx, dataloader_idx)
        return self._probabilities(*batch[:4])

    # Under Lightning's own name for it, or every user of a datamodule would be warned that the task has this hook.
    @functools.wraps(LightningModule.transfer_batch_to_device)
    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        # The labels are read while they are on the host, so that the step need not wait for the device.
        moved, self._transferred = super().transfer_batch_to_device(batch, device, dataloader_idx), None
        if self._classifies and isinstance(batch, tuple | list) and not torch.is_inference_mode_enabled():
            with suppress(ProblemError):  # a later hook may still mend the batch, or else `embed` objects
                check_shapes(self, batch)
                self._transferred = moved[1], moved[3], _versions(moved), Layout.read(batch[1], batch[3])
        return moved

    def on_validation_batch_start(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._loader_index = dataloader_idx

    def on_validation_epoch_start(self) -> None:
        self._means.clear()

    def on_validation_epoch_end(self) -> None:
        several = len({index for index, _ in self._means}) > 1
        for (index, name), mean in self._means.items():
            for suffix, value in mean.compute().items():
                self.log(
                    f"{self.stage}/{name}{suffix}" + f"/dataloader_idx_{index}" * several,
                    value,
                    prog_bar=name + suffix == "accuracy",
                    sync_dist=True,
                    add_dataloader_idx=False,
                )
        self._means.clear()

    on_test_batch_start = on_validation_batch_start
    on_test_epoch_start = on_validation_epoch_start
    on_test_epoch_end = on_validation_epoch_end

    @staticmethod
    def _step_share(decay_steps: int, step: int) -> float:
        """Up over the first 2% of the steps, level until 30%, then down."""
        return min((step + 1) / (0.02 * decay_steps), 1.0, max((1 - step / decay_steps) / 0.7, 0.01))

    @property
    def _classifies(self) -> bool:
        return type(self).logits is not EpisodicTask.logits

    def _layout(self, batch: Sequence[Any]) -> Layout:
        """Check the batch. Its labels are read unless they are the very ones that were read before the transfer."""
        check_shapes(self, batch)
        if self._transferred is not None:
            support_labels, query_labels, versions, layout = self._transferred
            if support_labels is batch[1] and query_labels is batch[3] and versions == _versions(batch):
                return layout
        return Layout.read(batch[1], batch[3])

    def _probabilities(
        self, support: Examples, support_labels: Tensor, query: Examples, query_labels: Any = None
    ) -> Tensor:
        with self._evaluating():
            inner, batch = self.adapt(_unlabelled(support, support_labels, query, query_labels))
            with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
                return self.logits(inner, batch).softmax(-1)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        modes = {module: module.training for module in self.modules()}
        self.eval()
        try:
            yield
        finally:
            for module, training in modes.items():
                module.training = training


class EpisodeMean(Metric):
    """The mean over the episodes of all processes, and the half-width of its 95% interval, by their names' suffixes."""

    figures: list[Tensor]

    def __init__(self) -> None:
        super().__init__()
        self.add_state("figures", [], dist_reduce_fx="cat")

    def update(self, figures: Tensor) -> None:
        self.figures.append(figures)

    def compute(self) -> dict[str, Tensor]:
        figures = dim_zero_cat(self.figures)
        summary = {"": figures.mean()}
        if len(figures) > 1:
            summary["_ci95"] = 1.96 * figures.std() / len(figures) ** 0.5
        return summary


def _versions(batch: Sequence[Tensor]) -> tuple[int, int]:
    """They count the labels' changes in place."""
    first, second = (0 if x.is_inference() else x._version for x in (batch[1], batch[3]))
    return first, second


def _unlabelled(support: Examples, support_labels: Any, query: Examples, given: Any) -> tuple[Any, ...]:
    """A batch whose query labels only mark the padding. A task with -1 throughout is taken to have no labels."""
    labels, shape = None, getattr(next(iter(tensors_of(query)), None), "shape", ())[:2]
    if isinstance(support_labels, Tensor) and support_labels.numel() and support_labels.ndim == 2:
        labels = support_labels.long().amax(1, keepdim=True).repeat(1, shape[-1] if shape else 0)
        if isinstance(given, Tensor) and given.shape == labels.shape:
            labels = labels.masked_fill((given < 0) & (given >= 0).any(1, keepdim=True), -1)
    return support, support_labels, query, labels
