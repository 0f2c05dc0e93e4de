"""What a few-shot task asks of its backbone, and how it calls it."""

import hashlib
import inspect
from collections.abc import Callable, Hashable, Mapping
from itertools import accumulate, pairwise
from operator import itemgetter

import torch
from torch import Tensor, nn

from ...errors import ConfigurationError, ProblemError
from ...models import Conv4, Pretrained
from ._batch import Examples, map_examples, tensors_of

# With about this much input, the activations of a convolutional network stay in a CPU's cache.
_CPU_INPUT_NUMBERS = 50_000
# 1 GiB in float32. Beyond it `DistinctFeatures` starts afresh.
_KEPT_NUMBERS = 2**28


def pieces(backbone: nn.Module, examples: Examples, counts: list[int]) -> list[Examples]:
    """The examples of tasks with these `counts`, in the groups in which the backbone is to see them."""
    tensors, tasks = tensors_of(examples), len(counts)
    if any(isinstance(x, nn.modules.batchnorm._BatchNorm) and x.training for x in backbone.modules()):
        tasks = 1  # so that no task depends on another, or on the number of processes
    elif tensors[0].is_cpu and not isinstance(backbone, Conv4 | Pretrained):  # these two divide their input
        tasks = max(_CPU_INPUT_NUMBERS * tasks // max(sum(x.numel() for x in tensors), 1), 1)
    ends = [0, *accumulate(counts)]
    spans = pairwise([*ends[:-1:tasks], ends[-1]])
    return [map_examples(itemgetter(slice(*span)), examples) for span in spans]


def takes_keywords(network: nn.Module, examples: Examples) -> bool:
    """A dict is passed by keyword if `forward` accepts its keys, and otherwise whole."""
    if not isinstance(examples, Mapping):
        return False
    try:
        inspect.signature(network.forward).bind(**examples)
    except TypeError:
        return False
    return True


def features_of(backbone: nn.Module, examples: Examples) -> Tensor:
    """One row for each example."""
    features = backbone(**examples) if takes_keywords(backbone, examples) else backbone(examples)
    count = tensors_of(examples)[0].shape[0]
    if not isinstance(features, Tensor) or features.shape[:1] != (count,):
        found = (
            f"the shape {tuple(features.shape)}" if isinstance(features, Tensor) else type(features).__name__
        )
        raise ProblemError(
            f"The backbone gave {found} for {count} examples. Wrap it in a module that returns one tensor, with "
            "a row of features for each example."
        )
    return features.unsqueeze(-1).flatten(1)


class DistinctFeatures:
    """Evaluation meets the same images in many episodes. This embeds each once, while the backbone stands still."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Tensor] = {}
        self._numbers = 0

    def __call__(
        self,
        backbone: Callable[[Examples], Tensor],
        examples: Examples,
        at_once: int,
        keys: list[Hashable] | None,
    ) -> Tensor:
        """Without the loader's `keys`, an example is known by its content, which must be read from the device."""
        if self._numbers > _KEPT_NUMBERS:
            self._known, self._numbers = {}, 0
        keys = keys or list(zip(*map(_digests, tensors_of(examples)), strict=True))
        if new := {key: index for index, key in enumerate(keys) if key not in self._known}:
            groups = torch.tensor(list(new.values())).split(at_once)
            features = torch.cat([backbone(map_examples(itemgetter(rows), examples)) for rows in groups])
            self._known.update(zip(new, features.unbind(), strict=True))
            self._numbers += features.numel()
        return torch.stack([self._known[key] for key in keys])


def _digests(examples: Tensor) -> list[Hashable]:
    kind = repr((examples.shape[1:], examples.dtype)).encode()
    rows = examples.detach().cpu().contiguous().view(len(examples), -1).view(torch.uint8).numpy()
    return [kind + hashlib.sha256(row).digest() for row in rows]


def refuse_batch_statistics(backbone: nn.Module) -> None:
    for name, layer in backbone.named_modules(prefix="backbone"):
        if isinstance(layer, nn.modules.batchnorm._BatchNorm) and not layer.track_running_stats:
            raise ConfigurationError(
                f"{name} normalises by the batch even in evaluation, so a query's prediction would depend "
                "on the other queries. Set track_running_stats=True, or use GroupNorm."
            )
