import geoopt
import pytest
import torch
from torch.testing import assert_close

from rbo_lightning import ManifoldError
from rbo_lightning.manifolds import SPD, DoublyStochastic, Euclidean, Simplex, Sphere, Stiefel
from rbo_lightning.manifolds._euclidean import EuclideanSpace
from rbo_lightning.manifolds._registry import check_point, tangent_space
from tests.manifolds.cases import Orthant


class HalfChanged(geoopt.Euclidean):
    def inner(self, x, u, v=None, *, keepdim=False):
        return 2 * super().inner(x, u, v, keepdim=keepdim)


class Overshooting(Orthant):
    def retr(self, x, u):
        return x + 2 * u


class Kinked(Orthant):
    def retr(self, x, u):
        return x + u + u.square().sqrt() ** 3


class Unbatched(Orthant):
    def egrad2rgrad(self, x, u):
        return torch.diag(x**2) @ u


class Indefinite(Orthant):
    def egrad2rgrad(self, x, u):
        return -u


def product():
    return geoopt.ProductManifold((Euclidean(), 1), (geoopt.Sphere(), 2))


@pytest.mark.parametrize(
    ("manifold", "point", "message"),
    [
        (Stiefel(), torch.ones(3, 2), "not on Stiefel.*orthonormal.*manifold.projx"),
        (Stiefel(), torch.eye(2, 3), r"shape \(2, 3\)"),
        (Sphere(), torch.tensor([[1.0, 0], [1, 1]]), r"weight\[1\] is not on Sphere"),
        (geoopt.Sphere(complement=torch.eye(3, 1)), torch.eye(3)[0], "subspace"),
        (SPD(), 1e-27 * torch.tensor([[1.0, 0.1], [0, 1]]), "not symmetric"),
        (geoopt.SymmetricPositiveDefinite(), -1e-27 * torch.eye(2), "not positive definite"),
        (geoopt.SymmetricPositiveDefinite(), torch.ones(2, 3), "square"),
        (SPD(), torch.ones(2, 2), "singular"),
        (Simplex(), torch.tensor([1.5, -0.5]), "negative"),
        (Simplex(), torch.ones(2), "sum to 1"),
        (DoublyStochastic(), torch.full((2, 2), 0.25), "row sums"),
        (geoopt.BirkhoffPolytope(), torch.eye(2), "not positive"),
        (geoopt.PoincareBall(), torch.ones(2), "inside the ball"),
        (geoopt.Lorentz(), torch.tensor([-1.0, 0]), "upper sheet"),
        (product(), torch.ones(3), "factor 1"),
        (product(), torch.ones(4), "shape"),
        (None, torch.tensor([torch.nan]), "NaN"),
        (None, torch.arange(2), "int64"),
        (Sphere, torch.ones(1), "instance"),
        (geoopt.PoincareBall(learnable=True), torch.zeros(2), "PoincareBall.*learnable=False"),
        (geoopt.Scaled(geoopt.Lorentz(learnable=True)), torch.eye(2)[0], "Lorentz.*learnable=False"),
        (geoopt.manifolds.UpperHalf(), 1j * torch.eye(2), "UpperHalf"),
        (geoopt.manifolds.BoundedDomain(), torch.zeros(2, 2), "Siegel"),
        (Orthant(), -torch.ones(2), "not on Orthant: it is not positive"),
        (HalfChanged(1), torch.ones(3), "HalfChanged.*one metric"),
        (HalfChanged(1), torch.ones(2000), "limits"),
        (Overshooting(), torch.ones(3), "Overshooting.*derivative"),
        (Kinked(), torch.ones(3), "Kinked.*smooth"),
        (Unbatched(), torch.ones(3), "Unbatched.*batch axes"),
        (Indefinite(), torch.ones(3), "positive definite"),
    ],
)
def test_refusals_name_the_variable_and_the_cause(manifold, point, message):
    with pytest.raises(ManifoldError, match=message) as raised:
        check_point(manifold, point, "weight")
    assert "weight" in str(raised.value)


def test_checks_work_in_inference_mode_and_leave_the_random_state_alone():
    state = torch.get_rng_state()
    with torch.inference_mode():
        check_point(Orthant(), torch.ones(3), "x")
        with pytest.raises(ManifoldError, match="derivative"):
            check_point(Overshooting(), torch.ones(3), "x")
    assert torch.equal(state, torch.get_rng_state())


def test_spd_steps_do_not_depend_on_the_unit():
    x, s = SPD().random(2, 4, 4).data
    check_point(SPD(), 1e-27 * x, "x")
    assert_close(1e27 * tangent_space(SPD(), 1e-27 * x).retract(s), tangent_space(SPD(), x).retract(s))


def test_a_subclass_that_keeps_the_geometry_has_no_size_limit():
    class Renamed(geoopt.Sphere):
        name = "Renamed"

    x = Renamed().random(5000).data
    check_point(Renamed(), x, "x")
    assert_close(tangent_space(Renamed(), x).gradient(x), torch.zeros(5000))


def test_flat_space_is_recognised_through_subclasses():
    manifolds = [None, Euclidean(), geoopt.Euclidean(1), HalfChanged(), Sphere()]
    spaces = [tangent_space(manifold, torch.ones(2)) for manifold in manifolds]
    assert [isinstance(space, EuclideanSpace) for space in spaces] == [True, True, True, False, False]


@pytest.mark.parametrize("method", ["retract", "exp"])
def test_long_float32_steps_stay_inside_the_ball(method):
    ball = geoopt.PoincareBall(2.0)
    x = torch.zeros(100, 3)
    for _ in range(20):
        x = getattr(tangent_space(ball, x), method)(1e3 * torch.randn(100, 3))
        check_point(ball, x, "x")
