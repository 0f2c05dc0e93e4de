"""Few-shot meta-learning: features on which a linear classifier learns from a few examples."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from ... import Method
from ..._devices import has_bfloat16
from ..._identities import identities
from ..._validation import require_choice, require_count, require_positive
from ...errors import ConfigurationError, ProblemError
from ...models import Conv4, Pretrained
from ._backbone import DistinctFeatures, features_of, pieces, refuse_batch_statistics
from ._batch import Examples, map_examples, tensors_of
from ._episodic import EpisodicTask, Variables
from ._export import FittedClassifier, query_logits
from ._heads import Features, Head, Logistic, Prototypes, Ridge
from ._metric import learned_metric
from ._svm import SupportVectorMachine

# They have no state, so all tasks share them.
_HEADS = {"ridge": Ridge(), "logistic": Logistic(), "prototype": Prototypes(), "svm": SupportVectorMachine()}


class FewShot(EpisodicTask):
    """The backbone and a logit scale are the outer variables; each task's head is its inner one.

    A batch is `(support, support_labels, query, query_labels)`, each with tasks along the first axis and
    examples along the second, as in `rbo.data.Episodes`. The label -1 marks padding.

    The named heads have no bias, and minimise the sum of the classes' mean support losses plus `penalty`/2 · ‖W‖².
    The prototype head scores a query by minus half its squared distance to each class's mean.

    Args:
        backbone: Maps a batch of examples to their features. None means `rbo.models.Conv4()`. Examples that
            are dicts are passed by keyword if its `forward` accepts their keys, and otherwise whole.
        head: What is fitted to the support: a name, or a `Head` of your own. "ridge" and "prototype" have closed forms.
        penalty: On the head's squared norm. None means 0.3 for ridge, 0.1 for logistic and svm, and 0 for prototype.
        decay_steps: Warm the step size up, then lower it to a hundredth by this step. None keeps it fixed.
        bfloat16: Train a float32 backbone in bfloat16 where the processor has instructions for that.
            Heads and evaluation stay in full precision.
        method: None means `rbo.methods.Auto()`.
        metric: Also learn how to compare features: by a positive definite matrix ("spd"), or within a subspace
            ("stiefel"). The backbone must state its `num_features`: set that attribute if it lacks it.
        rank: The subspace's dimension. None means 98% of the features. A low one loses what new classes need.
        transductive: Outside training, let a task's queries inform each other by soft k-means, in the head's place.

    References:
        Bertinetto, Henriques, Torr and Vedaldi, *Meta-Learning with Differentiable Closed-Form Solvers*,
        <https://arxiv.org/abs/1805.08136>. For "svm": Lee, Maji, Ravichandran and Soatto, *Meta-Learning with
        Differentiable Convex Optimization*, <https://arxiv.org/abs/1904.03758>.

    Example:
        >>> task = rbo.tasks.FewShot(rbo.models.Conv4(channels=1, width=8))
        >>> support, query = torch.randn(2, 3, 1, 16, 16), torch.randn(2, 4, 1, 16, 16)
        >>> labels = torch.arange(3).expand(2, 3)
        >>> task.predict_probabilities(support, labels, query).shape  # tasks, queries, classes
        torch.Size([2, 4, 3])
    """

    def __init__(
        self,
        backbone: nn.Module | None = None,
        head: Literal["ridge", "logistic", "prototype", "svm"] | Head = "ridge",
        penalty: float | None = None,
        decay_steps: int | None = None,
        bfloat16: bool = False,
        method: Method | None = None,
        *,
        metric: Literal["spd", "stiefel"] | None = None,
        rank: int | None = None,
        transductive: bool = False,
    ) -> None:
        super().__init__(method, decay_steps)
        if isinstance(head, type):
            raise ConfigurationError(
                f"FewShot got a class for its head. Give an instance: {head.__name__}()."
            )
        if not isinstance(head, Head):
            require_choice(self, "head", head, *_HEADS)
        require_choice(self, "metric", metric, None, "spd", "stiefel")
        require_count(self, 1, rank=rank)
        require_positive(self, penalty=penalty)
        self.backbone = Conv4() if backbone is None else backbone
        refuse_batch_statistics(self.backbone)
        self.metric = learned_metric(metric, self.backbone, rank)
        self.head = head
        self.penalty, self.transductive = penalty or self._head.default_penalty, transductive
        self._prefers_bfloat16 = bfloat16
        self.log_scale = nn.Parameter(torch.tensor(math.log(self._head.initial_scale)))
        self._distinct: DistinctFeatures | None = None

    @property
    def frozen_backbone(self) -> Pretrained | None:
        """The backbone if it is pretrained and frozen. A batch may then hold its features in place of images."""
        return self.backbone if isinstance(self.backbone, Pretrained) and self.backbone.frozen else None

    def embed(self, batch: Sequence[Any]) -> Features:
        layout = self._layout(batch)
        support, support_labels, query, query_labels = batch
        layout.require_numbered(support_labels)
        labels = torch.cat([support_labels, query_labels], 1)
        examples = map_examples(lambda *parts: torch.cat(parts, 1).flatten(0, 1), support, query)
        if layout.padded:
            # Sorting finds the real examples without a read from the device.
            rows = (labels < 0).flatten().byte().argsort(stable=True)[: sum(layout.counts)]
            examples = map_examples(lambda x: x[rows], examples)
        keys = None if layout.padded or self._distinct is None else identities(support, query)
        features = self._features(examples, layout.counts, keys)
        if layout.padded:
            features = features.new_zeros(labels.numel(), features.shape[1]).index_copy(0, rows, features)
        return Features.of(features.unflatten(0, labels.shape), support_labels, query_labels, layout.ways)

    def init_inner(self, batch: Features) -> Variables:
        return {"head": self._head.start(batch)}

    def inner_loss(self, inner: Variables, batch: Features) -> Tensor:
        return self._head.loss(inner["head"], batch, self.penalty)

    def inner_prox(self, inner: Variables, batch: Features, step: float) -> Variables | None:
        head = self._head.prox(inner["head"], batch, self.penalty, step)
        return None if head is None else {"head": head}

    def logits(self, inner: Variables, batch: Features) -> Tensor:
        return query_logits(self._scoring_head, inner["head"], self.log_scale.exp(), batch)

    def solve_inner(self, inner: Variables, batch: Features) -> Variables | None:
        with torch.no_grad():
            head = self._head.solution(batch, self.penalty)
        return None if head is None else {"head": head}

    def inverse_hessian(self, inner: Variables, batch: Features) -> Callable[[Variables], Variables] | None:
        inverse = self._head.inverse_hessian(batch, self.penalty)
        return None if inverse is None else lambda vector: {"head": inverse(vector["head"])}

    def export(self, support: Examples, labels: Tensor) -> nn.Module:
        """A plain module from a batch of examples to their class probabilities, fitted to this support.

        It is a frozen copy in evaluation mode, which `torch.export` accepts with a free batch size.
        With `transductive`, the examples of one call inform each other.

        Args:
            support: The examples of one task, (N, ...), without a task axis.
            labels: Theirs, (N,), from 0. Column k of the probabilities is that of the label k.
        """
        labels = torch.as_tensor(labels, device=self.device)
        if labels.ndim != 1 or not len(labels):
            raise ProblemError(
                f"export got labels of shape {tuple(labels.shape)}. Give one task's support, (N, ...), and "
                "its labels, (N,), without a task axis."
            )
        support = map_examples(lambda x: torch.as_tensor(x, device=self.device)[None], support)
        example = labels.argmax()[None]  # stands in for the queries
        with self._evaluating(), torch.inference_mode(False), torch.autocast(self.device.type, enabled=False):
            query = map_examples(lambda x: x[:, example.clamp_max(x.shape[1] - 1)], support)
            inner, batch = self.adapt((support, labels[None], query, labels[None, example]))
            projection = None if self.metric is None else self.metric.matrix()
            return FittedClassifier(
                self.backbone, projection, self._scoring_head, inner["head"], self.log_scale.exp(), batch
            )

    def on_validation_start(self) -> None:
        self._distinct = DistinctFeatures()

    def on_validation_end(self) -> None:
        self._distinct = None

    on_test_start = on_predict_start = on_validation_start
    on_test_end = on_predict_end = on_validation_end

    @property
    def _head(self) -> Head:
        return self.head if isinstance(self.head, Head) else _HEADS[self.head]

    @property
    def _scoring_head(self) -> Head | None:
        return None if self.transductive and not self.training else self._head

    def _features(self, examples: Examples, counts: list[int], keys: list[Hashable] | None = None) -> Tensor:
        """Rows of unit length, for the examples of tasks with these `counts`."""
        frozen = self.frozen_backbone
        embedded = frozen is not None and getattr(examples, "shape", ())[1:] == (frozen.num_features,)
        features = examples if embedded else self._run_backbone(examples, counts, keys)
        if self.metric is not None:
            with torch.autocast(features.device.type, enabled=False):
                features = self.metric(features.to(self.log_scale.dtype))
        precision = features.dtype if features.is_floating_point() else self.log_scale.dtype
        return normalize(features.to(torch.promote_types(precision, torch.float32)), dim=-1)

    def _run_backbone(
        self, examples: Examples, counts: list[int], keys: list[Hashable] | None = None
    ) -> Tensor:
        run, groups = partial(features_of, self.backbone), pieces(self.backbone, examples, counts)
        # An error may have ended an evaluation without its last hook.
        if self._distinct is not None and not self.backbone.training and self._in_evaluation_loop():
            return self._distinct(run, examples, len(tensors_of(groups[0])[0]), keys)
        with self._backbone_precision():
            return torch.cat([run(group) for group in groups])

    def _in_evaluation_loop(self) -> bool:
        return not torch.is_grad_enabled() and self.trainer.state.stage not in (None, "train")

    def _backbone_precision(self) -> AbstractContextManager:
        wanted = self._prefers_bfloat16 and self.training and self.log_scale.dtype == torch.float32
        kind = self.device.type
        if wanted and not torch.is_autocast_enabled(kind) and has_bfloat16(kind):
            return torch.autocast(kind, torch.bfloat16)
        return nullcontext()
