"""Few-shot learning by adapting a whole network: MAML and its variants."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ... import Method
from ..._validation import require_choice, require_positive
from ...errors import ProblemError
from ...estimators import Implicit
from ...methods import MAML
from ...models import Adaptable, ConvClassifier
from ...optim import Adam
from ...solvers import MINRES, SGD
from ._backbone import takes_keywords
from ._batch import Examples, cross_entropy, map_examples, one_hot, without
from ._episodic import EpisodicTask, Variables

Episodes = Sequence[Any]

_VARIANTS = ("maml", "first_order", "anil", "meta_sgd", "imaml")
_LINEAR_STEPS = 5


class FewShotMAML(EpisodicTask):
    """Learns the weights from which a few gradient steps on a task's support classify its queries.

    A batch is `(support, support_labels, query, query_labels)`, as in `rbo.data.Episodes`. BatchNorm takes its
    statistics from the support, so a query's prediction does not depend on the other queries. The label -1
    marks padding. The losses take all the network's outputs, and predictions only the classes of the task's support.

    Args:
        network: Gives one logit for each class of a task. None means `rbo.models.ConvClassifier()`.
        variant: "first_order" takes no second derivative. "anil" adapts only the network's `head`. "meta_sgd"
            also learns a factor on each weight's step. "imaml" pulls the weights towards the start, and
            differentiates implicitly by five steps of `MINRES`.
        inner_lr: The size of the inner steps.
        inner_steps: Their number.
        outer_lr: The step size of the outer Adam.
        pull: For "imaml", the factor on half the squared distance from the start.
        decay_steps: Warm the outer step size up, then lower it to a hundredth by this step. None keeps it fixed.
        method: Takes the place of the one that `variant` and the step settings describe.

    References:
        Finn, Abbeel and Levine, *Model-Agnostic Meta-Learning for Fast Adaptation of Deep Networks*,
        <https://arxiv.org/abs/1703.03400>. ANIL: Raghu et al., <https://arxiv.org/abs/1909.09157>. Meta-SGD:
        Li et al., <https://arxiv.org/abs/1707.09835>. iMAML: Rajeswaran et al., <https://arxiv.org/abs/1909.04630>.

    Example:
        >>> task = rbo.tasks.FewShotMAML(rbo.models.MLP([4, 8, 3]), inner_steps=2)
        >>> support, query = torch.randn(2, 3, 4), torch.randn(2, 5, 4)
        >>> labels = torch.arange(3).expand(2, 3)
        >>> batch = support, labels, query, torch.randint(3, (2, 5))
        >>> task.predict_step(batch).shape  # tasks, queries, classes
        torch.Size([2, 5, 3])
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        variant: Literal["maml", "first_order", "anil", "meta_sgd", "imaml"] = "maml",
        inner_lr: float = 0.4,
        inner_steps: int = 1,
        outer_lr: float = 3e-3,
        pull: float = 2.0,
        decay_steps: int | None = None,
        method: Method | None = None,
    ) -> None:
        require_choice(self, "variant", variant, *_VARIANTS)
        require_positive(self, pull=pull)
        if method is None and variant == "imaml":
            method = Method(SGD(inner_lr, inner_steps), Implicit(MINRES(_LINEAR_STEPS)), Adam(outer_lr))
        elif method is None:
            method = MAML(inner_lr, inner_steps, outer_lr, first_order=variant == "first_order")
        super().__init__(method, decay_steps)
        self.pull = pull if variant == "imaml" else 0.0
        network = ConvClassifier() if network is None else network
        self.model = Adaptable(network, adapt="head" if variant == "anil" else None)
        start = self.model.initial() if variant == "meta_sgd" else {}
        self._names, self.step_factors = list(start), nn.ParameterList(map(torch.ones_like, start.values()))

    def init_inner(self, batch: Episodes) -> Variables:
        return self.model.initial(len(batch[1]))

    def inner_step_sizes(self, batch: Episodes) -> Variables:
        return dict(zip(self._names, self.step_factors, strict=True))

    def inner_loss(self, inner: Variables, batch: Episodes) -> Tensor:
        loss = cross_entropy(self._outputs(inner, *batch[:2]), batch[1])
        return loss + self.pull / 2 * self.model.squared_distance(inner) if self.pull else loss

    def outer_loss(self, inner: Variables, batch: Episodes) -> Tensor:
        return cross_entropy(self._logits(inner, batch), batch[3])

    def logits(self, inner: Variables, batch: Episodes) -> Tensor:
        logits = self._logits(inner, batch)
        return without(logits, ~one_hot(batch[1], logits.shape[-1]).any(1, keepdim=True))

    def episode_metrics(self, inner: Variables, batch: Episodes) -> Variables:
        # In training, a further pass through the network is not worth it.
        return {} if self.stage == "train" else super().episode_metrics(inner, batch)

    def _logits(self, inner: Variables, batch: Episodes) -> Tensor:
        return self._outputs(inner, *batch[:3])

    def _outputs(self, inner: Variables, support: Examples, labels: Tensor, query: Examples = None) -> Tensor:
        """For the queries, or else for the support itself."""
        lowest, highest = torch.stack(labels.aminmax()).tolist()
        if lowest < 0 and any(isinstance(x, nn.modules.batchnorm._BatchNorm) for x in self.modules()):
            tasks = [self._alone(task, inner, support, real, query) for task, real in enumerate(labels >= 0)]
            outputs = torch.cat(tasks)
        else:
            outputs = self._run(inner, support, query)
        if highest >= outputs.shape[-1]:
            raise ProblemError(
                f"The episodes have {highest + 1} classes, and the network has {outputs.shape[-1]} outputs. Give it "
                "one for each class of the largest episode."
            )
        return outputs

    def _alone(self, task: int, inner: Variables, support: Examples, real: Tensor, query: Examples) -> Tensor:
        """One task's outputs, with the support's padding cut out so that BatchNorm does not see it."""
        inner = map_examples(lambda x: x[task, None], inner)
        support = map_examples(lambda x: x[task, real][None], support)
        if query is not None:
            return self._run(inner, support, map_examples(lambda x: x[task, None], query))
        return self._run(inner, support, None)[:, (real.cumsum(0) - 1).clamp_min(0)]

    def _run(self, inner: Variables, support: Examples, query: Examples) -> Tensor:
        examples, lender = (support, None) if query is None else (query, support)
        if takes_keywords(self.model.network, examples):
            return self.model(inner, **examples, support=lender)
        return self.model(inner, examples, support=lender)
