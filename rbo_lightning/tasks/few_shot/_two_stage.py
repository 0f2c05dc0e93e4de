"""Few-shot learning from scratch: plain classification of the training classes, then the bilevel stage."""

import inspect
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate, linear

from ..._storage.arguments import Recorded
from ..._validation import require_between, require_count, require_positive
from ...errors import CheckpointError, ConfigurationError, DivergenceError
from ._backbone import features_of, pieces
from ._batch import Examples, map_examples
from ._task import FewShot

_KEY, _FORMAT_VERSION = "rbo_supervised", 1
_WARM_UP_SHARE = 0.15


@dataclass(frozen=True)
class Supervised(Recorded):
    """The first stage of `TwoStageFewShot`: a linear classifier of all training classes, by Nesterov's SGD.

    It classifies the backbone's output, or that of its method `pre_logits` if it has one.

    Args:
        steps: Its share of the Trainer's steps.
        batch_size: The images that take the place of one episode. A step has `tasks_per_batch` such batches on
            each device, and BatchNorm sees one at a time.
        lr: The highest step size. It is reached after 15% of the steps, and then falls to zero along a cosine.
        momentum: The share of the last velocity that is kept.
        weight_decay: Adds this multiple of each parameter to its gradient.
        label_smoothing: The share of each target that is spread over all classes.
        average_last: End the stage on the backbone's mean weights and statistics over this share of its steps.
        mixed_weight: Add this multiple of the supervised loss to that of the bilevel stage.
        image_scales: Divide the stage into equal periods, and shrink the images' sides by these factors in turn,
            as in `[0.5, 0.75, 1]`. Small images are cheap. The backbone must take any size, as `ResNet12` does.
    """

    steps: int = 4000
    batch_size: int = 128
    lr: float = 0.15
    momentum: float = 0.9
    weight_decay: float = 5e-4
    label_smoothing: float = 0.0
    average_last: float = 0.0
    mixed_weight: float = 0.0
    image_scales: Sequence[float] = (1.0,)

    def __post_init__(self) -> None:
        require_count(self, 0, steps=self.steps)
        require_count(self, 2, batch_size=self.batch_size)
        require_positive(self, lr=self.lr)
        require_positive(self, or_zero=True, weight_decay=self.weight_decay, mixed_weight=self.mixed_weight)
        require_between(self, 0, 0.999, momentum=self.momentum, label_smoothing=self.label_smoothing)
        require_between(self, 0, 1, average_last=self.average_last)
        scales = self.image_scales
        if not isinstance(scales, Sequence) or 1 not in scales[-1:] or not all(0 < x <= 1 for x in scales):
            raise ConfigurationError(
                f"Supervised got image_scales={scales}. List factors above 0 and up to 1, and end with "
                "1, so that BatchNorm learns the statistics of whole images."
            )

    def _scale_at(self, step: int) -> float:
        return self.image_scales[step * len(self.image_scales) // self.steps] if step < self.steps else 1

    def _lr_at(self, step: int) -> float:
        progress = (step + 0.5) / self.steps
        falling = (progress - _WARM_UP_SHARE) / (1 - _WARM_UP_SHARE)
        return self.lr * (progress / _WARM_UP_SHARE if falling < 0 else (1 + math.cos(math.pi * falling)) / 2)


class TwoStageFewShot(FewShot):
    """`FewShot` after a supervised stage, in one fit. It needs an `rbo.data.EpisodicDataModule`.

    `method` and `decay_steps` belong to the bilevel stage, and count its steps alone. Both stages are validated
    on the same episodes, with the same head.

    Args:
        supervised: The first stage. None means `Supervised()`.
        freeze_backbone: Let the bilevel stage learn only the metric, the logit scale and the head's parameters.

    References:
        Chen, Liu, Xu, Darrell and Wang, *Meta-Baseline: Exploring Simple Meta-Learning for Few-Shot Learning*,
        <https://arxiv.org/abs/2003.04390>.

    Example:
        >>> task = rbo.tasks.TwoStageFewShot(supervised=rbo.tasks.Supervised(steps=300), decay_steps=100)
        >>> task.supervised_stage.steps + task.decay_steps  # the Trainer's max_steps
        400
    """

    def __init__(
        self, *, supervised: Supervised | None = None, freeze_backbone: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.supervised_stage = Supervised() if supervised is None else supervised
        if not isinstance(self.supervised_stage, Supervised):
            raise ConfigurationError(f"supervised={supervised!r} is not an rbo.tasks.Supervised. Give one.")
        if not any(x.requires_grad for x in self.backbone.parameters()):
            raise ConfigurationError("A supervised stage cannot train a frozen backbone. Use FewShot.")
        if freeze_backbone and self.supervised_stage.mixed_weight:
            raise ConfigurationError(
                "mixed_weight acts on the backbone, which freeze_backbone holds. Drop one."
            )
        self.classifier = _Classifier()
        self.freeze_backbone = freeze_backbone
        self._sgd: torch.optim.SGD | None = None
        self._average: list[Tensor] = []
        self._resumed: dict[str, Any] | None = None
        self._to_thaw: tuple[list[nn.Parameter], list[nn.Module]] = [], []

    def configure_model(self) -> None:
        """Size the classifier, now that the data is known."""
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        source = getattr(getattr(self.trainer, "datamodule", None), "_labelled_batches", None)
        if source is None:
            raise ConfigurationError(
                "The supervised stage draws its images from an rbo.data.EpisodicDataModule. Pass one as "
                "datamodule=, or use FewShot."
            )
        batches = source()
        examples, _ = batches.draw(range(1), 2, self.device)
        self._examples = map_examples(self._like_the_weights, examples)
        with torch.no_grad(), self._evaluating():
            self.classifier.resize(batches.classes, self._pre_logits(self._examples).shape[1])

    @torch.no_grad()
    def _try_backbone(self) -> None:
        """Fail now, and not at the first small image or after hours of the first stage."""
        examples = map_examples(self._like_the_weights, self._examples)
        self._features(examples, [2])
        smallest = _shrunk(examples, min(self.supervised_stage.image_scales))
        try:
            self.classifier(self._pre_logits(smallest).to(self.log_scale.dtype))
        except RuntimeError as error:
            raise ConfigurationError(
                f"The backbone fails on smaller images, or gives fewer features for them ({error}). Set "
                "--model.supervised.image_scales '[1]'."
            ) from error

    def on_train_start(self) -> None:
        settings, stored, self._resumed = self.supervised_stage, self._resumed, None
        with self._evaluating():
            self._try_backbone()
        trained = [x for x in self.backbone.parameters() if x.requires_grad]
        self._to_thaw = trained, [x for x in self.backbone.modules() if x.training]
        self._sgd, self._average, self._steps_before_decay = None, [], settings.steps
        if self.global_step < settings.steps:
            if 0 < (planned := self.trainer.estimated_stepping_batches) < settings.steps:
                warnings.warn(
                    f"Training ends after {planned} steps, within a supervised stage of {settings.steps}. For both "
                    "stages, raise --trainer.max_steps or lower --model.supervised.steps.",
                    stacklevel=1,
                )
            self._sgd = torch.optim.SGD(
                [*trained, *self.classifier.parameters()],
                settings.lr,
                settings.momentum,
                weight_decay=settings.weight_decay,
                nesterov=settings.momentum > 0,
            )
            if stored is not None:
                self._sgd.load_state_dict(self._sgd.state_dict() | {"state": stored["velocities"]})
                self._average = [x.to(self.device) for x in stored["average"]]

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.freeze_backbone and self._sgd is None:
            self.backbone.requires_grad_(False).eval()

    def on_train_end(self) -> None:
        if self.freeze_backbone:
            for parameter in self._to_thaw[0]:
                parameter.requires_grad_(True)
            for layer in self._to_thaw[1]:
                layer.training = True

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        if self._sgd is not None:
            loss = self._supervised_loss(batch)
        elif weight := self.supervised_stage.mixed_weight:
            loss = super().training_step(batch["episodes"], batch_idx) + weight * self._supervised_loss(batch)
        else:
            loss = super().training_step(batch, batch_idx)
        # DDP waits for the gradient of every parameter, also of those that only the other stage uses.
        others = [x for name, x in self.named_parameters() if not name.startswith("backbone.")]
        return loss + 0 * sum(x.sum() for x in others)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        if self._sgd is None:
            super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
            return
        settings, step = self.supervised_stage, self.global_step
        self._sgd.param_groups[0]["lr"] = settings._lr_at(step)
        self.trainer.strategy.optimizer_step(self._sgd, optimizer_closure)
        self._sgd.zero_grad()
        self._update_average(step + 1 - round(settings.steps * (1 - settings.average_last)))
        if step + 1 == settings.steps:
            for tensor, mean in zip(self._averaged(), self._average, strict=False):
                tensor.copy_(mean)
            self._sgd, self._average = None, []

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if self.global_step > self.supervised_stage.steps:
            super().lr_scheduler_step(scheduler, metric)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = {"format_version": _FORMAT_VERSION, "steps": self.supervised_stage.steps}
        if "optimizer_states" in checkpoint:
            velocities = {} if self._sgd is None else self._sgd.state_dict()["state"]
            checkpoint[_KEY] |= {"velocities": velocities, "average": self._average}
            checkpoint[_KEY]["classifier"] = [x.detach() for x in self.classifier.parameters()]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get(_KEY)
        if stored is not None and stored["format_version"] > _FORMAT_VERSION:
            raise CheckpointError("The checkpoint comes from a newer rbo-lightning. Upgrade to read it.")
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        if (steps := stored["steps"] if stored else 0) != self.supervised_stage.steps or stored is None:
            raise CheckpointError(
                f"The checkpoint has a supervised stage of {steps} steps, and cannot resume with one of "
                f"{self.supervised_stage.steps}. Keep its settings, or start a new run with --backbone_weights."
            )
        if (before := len(stored["classifier"][0])) != len(self.classifier.weight):
            raise CheckpointError(
                f"The checkpoint was trained on {before} classes, and the data has {len(self.classifier.weight)}. "
                "Keep its data, or start a new run with --backbone_weights."
            )
        self.classifier.weight.data, self.classifier.bias.data = (x.clone() for x in stored["classifier"])
        self._resumed = stored

    def _supervised_loss(self, batch: dict[str, Tensor]) -> Tensor:
        classes = batch["classes"].flatten()
        examples = _shrunk(batch["examples"], self.supervised_stage._scale_at(self.global_step))
        groups = pieces(self.backbone, examples, list(map(len, batch["classes"])))
        with self._backbone_precision():
            features = torch.cat([self._pre_logits(group) for group in groups])
        logits = self.classifier(features.to(self.log_scale.dtype))
        loss = cross_entropy(logits, classes, label_smoothing=self.supervised_stage.label_smoothing)
        own = torch.stack([loss.detach(), (logits.argmax(1) == classes).to(loss.dtype).mean()])
        mean_loss, accuracy = self.trainer.strategy.reduce(own)
        if not mean_loss.isfinite():
            raise DivergenceError(
                "The supervised loss is not finite. Lower supervised.lr, or check the data."
            )
        self.log_dict(
            {"train/supervised_loss": mean_loss, "train/supervised_accuracy": accuracy}, batch_size=1
        )
        return loss

    def _pre_logits(self, examples: Examples) -> Tensor:
        # Some of timm's networks have a layer of that name, which does not take images.
        method = getattr(self.backbone, "pre_logits", None)
        return method(examples) if inspect.ismethod(method) else features_of(self.backbone, examples)

    def _like_the_weights(self, x: Tensor) -> Tensor:
        return x.to(self.log_scale) if x.is_floating_point() else x.to(self.device)

    def _averaged(self) -> list[Tensor]:
        return [x for x in self.backbone.state_dict().values() if x.is_floating_point()]

    def _update_average(self, count: int) -> None:
        """`count` is the number of steps in the mean, this one included."""
        if count > 0 and not self._average:
            self._average = [x.clone() for x in self._averaged()]
        elif count > 0:
            for mean, tensor in zip(self._average, self._averaged(), strict=True):
                mean.lerp_(tensor, 1 / count)


def _shrunk(examples: Examples, scale: float) -> Examples:
    if scale == 1:
        return examples
    if not isinstance(examples, Tensor) or examples.ndim != 4 or not examples.is_floating_point():
        raise ConfigurationError("image_scales needs images, (N, channels, height, width). Drop it.")
    size = [math.ceil(scale * side) for side in examples.shape[2:]]
    return interpolate(examples, size, mode="bilinear", antialias=True)


class _Classifier(nn.Module):
    """A linear layer that starts at zero, and takes its size from the data."""

    def __init__(self) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.zeros(0, 0)), nn.Parameter(torch.zeros(0))

    def resize(self, classes: int, width: int) -> None:
        if self.weight.shape != (classes, width):
            self.weight = nn.Parameter(self.weight.new_zeros(classes, width))
            self.bias = nn.Parameter(self.bias.new_zeros(classes))

    def forward(self, features: Tensor) -> Tensor:
        return linear(features, self.weight, self.bias)

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        """Only training needs it. Without it the state dict is that of a plain `FewShot`, which can load it."""

    _load_from_state_dict = _save_to_state_dict
