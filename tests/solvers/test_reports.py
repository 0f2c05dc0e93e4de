"""The one rule by which the solvers with fixed steps judge divergence."""

import pytest
import torch

from rbo_lightning.errors import DivergenceError
from rbo_lightning.solvers._reports import require_convergent


def test_a_task_diverges_far_above_a_positive_scale_or_outside_the_finite_numbers():
    last, scale = torch.tensor([[100, 1e5, 1e-7, torch.nan], [1, 1, 0, 0]])[..., None]
    with pytest.raises(DivergenceError, match=r"In task 1, 3 of .* diverged with inner_lr=2\. Lower it"):
        require_convergent("inner solve", {"inner_lr": 2.0}, last, scale)
