"""The classifiers that `FewShot` fits to an episode's support."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ... import Recorded
from ...errors import ConfigurationError, ProblemError
from ._batch import one_hot, without


class Features(NamedTuple):
    """A batch of episodes after the backbone. `Head` describes the fields."""

    support: Tensor
    targets: Tensor
    weights: Tensor
    absent: Tensor
    query: Tensor
    query_labels: Tensor

    @classmethod
    def of(cls, features: Tensor, support_labels: Tensor, query_labels: Tensor, ways: int) -> "Features":
        """`features` are those of each task's support, and then of its queries."""
        count, targets = support_labels.shape[1], one_hot(support_labels, ways).to(features.dtype)
        sizes = targets.sum(1, keepdim=True)
        weights = (targets * (count / sizes.clamp_min(1))).sum(-1)
        support, query = features[:, :count], features[:, count:]
        return cls(support, targets, weights, sizes == 0, query, query_labels.long())

    @property
    def class_means(self) -> Tensor:
        return self.support.mT @ (self.targets * self.weights.unsqueeze(-1) / self.weights.shape[1])

    def mask(self, scores: Tensor) -> Tensor:
        return without(scores, self.absent)


class Head(Recorded, nn.Module):
    """The classifier that `FewShot` fits to each episode. Override `errors`, `loss` or `solution`.

    `head` is the fitted tensor, with tasks along its first axis. By default it is a matrix (tasks, features,
    classes). The module's own parameters are meta-learned with the backbone. `batch` has these attributes:

    - `support` (tasks, N, features) and `query` (tasks, M, features): of unit length, and zero for padding.
    - `targets` (tasks, N, classes): one-hot, and zero for padding.
    - `weights` (tasks, N): they turn a mean over N into the sum of the classes' means, and are zero for padding.
    - `class_means` (tasks, features, classes).
    - `absent` (tasks, 1, classes): true for a class that only other tasks of the batch have.
    - `mask(scores)`: leaves those classes out of a softmax or a maximum. `FewShot` does so for the queries.

    Attributes:
        default_penalty: What `FewShot(penalty=None)` means.
        initial_scale: Where the learned factor from scores to logits starts.

    Example:
        >>> class Cosine(rbo.tasks.Head):
        ...     def solution(self, batch, penalty):
        ...         return torch.nn.functional.normalize(batch.class_means, dim=1)
        >>> points, task = torch.eye(2)[None], rbo.tasks.FewShot(torch.nn.Identity(), Cosine())
        >>> task.predict_probabilities(points, torch.tensor([[1, 0]]), points).argmax(-1)
        tensor([[1, 0]])
    """

    default_penalty: float = 0.1
    initial_scale: float = 10.0

    def errors(self, head: Tensor, batch: Features) -> Tensor:
        """A smooth loss for each example of the support, (tasks, N)."""
        raise NotImplementedError

    def loss(self, head: Tensor, batch: Features, penalty: float) -> Tensor:
        """What `head` minimises, for each task: the sum of the classes' mean `errors`, plus penalty/2 · ‖head‖²."""
        if self._is_formula:
            return (head - self._formula(batch, penalty)).square().flatten(1).sum(1) / 2
        if (errors := self.errors(head, batch)).shape != batch.weights.shape:
            raise ProblemError(
                f"{type(self).__name__}.errors returned shape {tuple(errors.shape)}. Return one value for each "
                f"support example, shape {tuple(batch.weights.shape)}."
            )
        return (batch.weights * errors).mean(1) + penalty / 2 * head.square().flatten(1).sum(1)

    def solution(self, batch: Features, penalty: float) -> Tensor | None:
        """The minimiser in closed form. None leaves it to the method's inner solver.

        With neither `errors` nor `loss`, it defines the head. It may then have any shape, and must be differentiable.
        """
        return None

    def start(self, batch: Features) -> Tensor:
        """Where the inner solver starts. It also gives `head` its shape."""
        if self._is_formula:
            return torch.zeros_like(self._formula(batch, self.default_penalty))
        tasks, _, width = batch.support.shape
        return batch.support.new_zeros(tasks, width, batch.targets.shape[-1])

    def scores(self, head: Tensor, batch: Features) -> Tensor:
        """Of each query for each class, (tasks, M, classes)."""
        if head.ndim != 3 or head.shape[1] != batch.query.shape[2]:
            raise ProblemError(
                f"{type(self).__name__} fits a head of shape {tuple(head.shape)}, and not (tasks, features, classes). "
                "Override scores, to say how it scores the queries."
            )
        return batch.query @ head

    def prox(self, head: Tensor, batch: Features, penalty: float, step: float) -> Tensor | None:
        """Optional: the proximal map of kinks or constraints beside `loss`, as in `BilevelModule.inner_prox`."""
        return None

    def inverse_hessian(self, batch: Features, penalty: float) -> Callable[[Tensor], Tensor] | None:
        """Optional: a function that applies the inverse of the Hessian of `loss`, or of an approximation."""
        return (lambda vector: vector) if self._is_formula else None

    @property
    def _is_formula(self) -> bool:
        return type(self).errors is Head.errors and type(self).loss is Head.loss

    def _formula(self, batch: Features, penalty: float) -> Tensor:
        if (solution := self.solution(batch, penalty)) is None:
            raise ConfigurationError(
                f"{type(self).__name__} fits nothing. Override errors, loss or solution."
            )
        return solution


class Logistic(Head):
    default_penalty, initial_scale = 0.1, 4.0

    def errors(self, head: Tensor, batch: Features) -> Tensor:
        return -(batch.mask(batch.support @ head).log_softmax(-1) * batch.targets).sum(-1)


class Ridge(Head):
    default_penalty, initial_scale = 0.3, 15.0

    def errors(self, head: Tensor, batch: Features) -> Tensor:
        return (batch.support @ head - batch.targets).square().sum(-1) / 2

    def solution(self, batch: Features, penalty: float) -> Tensor:
        return self.inverse_hessian(batch, penalty)(batch.class_means)

    def inverse_hessian(self, batch: Features, penalty: float) -> Callable[[Tensor], Tensor]:
        """Through the smaller of the two Gram matrices."""
        _, count, width = batch.support.shape
        rows = batch.support * (batch.weights / count).sqrt().unsqueeze(-1)
        gram = rows.mT @ rows if width <= count else rows @ rows.mT
        gram.diagonal(0, -2, -1).add_(penalty)
        factor = torch.linalg.cholesky_ex(gram).L  # a task with NaN must not stop the others
        if width <= count:
            return lambda vector: torch.cholesky_solve(vector, factor)
        return lambda vector: (vector - rows.mT @ torch.cholesky_solve(rows @ vector, factor)) / penalty


class Prototypes(Head):
    """Each column is the point nearest to its class's support (Snell et al., https://arxiv.org/abs/1703.05175)."""

    default_penalty, initial_scale = 0.0, 15.0

    def loss(self, head: Tensor, batch: Features, penalty: float) -> Tensor:
        # The squared distances less a constant, in a form that also settles a class that a task lacks.
        return ((1 + penalty) / 2 * head.square() - head * batch.class_means).sum((1, 2))

    def scores(self, head: Tensor, batch: Features) -> Tensor:
        return batch.query @ head - head.square().sum(1, keepdim=True) / 2

    def solution(self, batch: Features, penalty: float) -> Tensor:
        return self.inverse_hessian(batch, penalty)(batch.class_means)

    def inverse_hessian(self, batch: Features, penalty: float) -> Callable[[Tensor], Tensor]:
        return lambda vector: vector / (1 + penalty)
