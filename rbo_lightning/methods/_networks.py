"""The methods for a network that is trained by mini-batch steps at the inner level."""

from ..estimators import Unrolled
from ..optim import Adam
from ..solvers import SGD, InnerSolver
from ._method import Method


class LookAhead(Method):
    """A few inner steps on each batch, differentiated through, and then one outer Adam step.

    The inner steps are kept, so a shared network trains as it would under a torch optimiser, and the hypergradient
    sees only the effect on the latest steps. Luketina et al., Scalable Gradient-Based Tuning of Continuous
    Regularization Hyperparameters, https://arxiv.org/abs/1511.06727.

    Args:
        inner: `rbo.solvers.SGD`, `Adam` or another `FixedSteps`. None means one SGD step of 0.1.
        outer_lr: The step size of the outer Adam.

    Example:
        >>> import rbo_lightning as rbo
        >>> method = rbo.methods.LookAhead(inner=rbo.solvers.SGD(lr=0.1, momentum=0.9), outer_lr=1e-3)
    """

    def __init__(self, inner: InnerSolver | None = None, outer_lr: float = 1e-3) -> None:
        super().__init__(SGD() if inner is None else inner, Unrolled(), Adam(outer_lr))


class MAML(Method):
    """Learns the start from which a few gradient steps solve each task.

    In flat space its gradient is `(I - β H_0) ... (I - β H_{T-1}) grad_y f`, for T steps of size β with the inner
    Hessians H_t. `first_order` drops the factors.

    The start is what `init_inner` returns. Finn, Abbeel and Levine, Model-Agnostic Meta-Learning for Fast
    Adaptation of Deep Networks, https://arxiv.org/abs/1703.03400.

    Args:
        inner_lr: The size of the inner steps.
        inner_steps: Their number.
        outer_lr: The step size of the outer Adam.
        first_order: Treat the inner gradients as constants, which needs no second derivative.

    Example:
        >>> import rbo_lightning as rbo
        >>> method = rbo.methods.MAML(inner_lr=0.4, inner_steps=1, first_order=True)
    """

    def __init__(
        self,
        inner_lr: float = 0.1,
        inner_steps: int = 5,
        outer_lr: float = 1e-3,
        *,
        first_order: bool = False,
    ) -> None:
        super().__init__(SGD(inner_lr, inner_steps), Unrolled(first_order=first_order), Adam(outer_lr))
