"""One set of tests for the tangent space of every manifold."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from rbo_lightning.manifolds._registry import check_point, tangent_space
from tests.manifolds.cases import CASES, Orthant, WarpedStiefel, draw_coordinates, draw_space

pytestmark = pytest.mark.usefixtures("float64")


def cases(keep=lambda case: True):
    names = [name for name, case in CASES.items() if keep(case)]
    return pytest.mark.parametrize("case", [CASES[name] for name in names], ids=names)


def close(actual, expected, tolerance=1e-9):
    assert_close(actual, expected, atol=tolerance, rtol=tolerance)


def slope(curve, h=1e-3):
    return (8 * (curve(h) - curve(-h)) - (curve(2 * h) - curve(-2 * h))) / (12 * h)


def unit(space):
    coordinates = draw_coordinates(space)
    return coordinates / coordinates.norm()


def objective(x):
    """A function that depends on a matrix's column space alone where its columns are orthonormal."""
    features = x @ x.mT if x.ndim == 2 else x
    weights = torch.arange(features.numel()).reshape(features.shape).cos()
    return (weights * features + 0.3).sin().sum() + 0.1 * (weights * features).sum() ** 2


def hessian_of_objective(space):
    x = space.point.clone().requires_grad_()
    (egrad,) = torch.autograd.grad(objective(x), x, create_graph=True)
    hessian = space.hessian(egrad.detach())

    def apply(s):
        return hessian(s, torch.autograd.grad(egrad, x, space.to_ambient(s), retain_graph=True)[0])

    return space.gradient(egrad.detach()), apply


@cases()
@settings(max_examples=4)
@given(seed=st.integers(0, 2**31), length=st.floats(0, 5))
def test_coordinates_are_orthonormal_and_steps_stay_on_the_manifold(case, seed, length):
    torch.manual_seed(seed)
    manifold, x, space = draw_space(case, 2)
    s, t, egrad = draw_coordinates(space), draw_coordinates(space), torch.randn_like(x)
    u = space.to_ambient(s)
    close(space.project(s), s)
    close(space.from_ambient(u), s)
    close(case.inner(manifold, x, u, space.to_ambient(t)), (s * t).sum())
    close(case.inner(manifold, x, space.to_ambient(space.gradient(egrad)), u), (egrad * u).sum())
    close(space.project(space.gradient(egrad)), space.gradient(egrad))
    for move in (space.retract, space.exp):
        moved = move(length * s / s.norm())
        assert not any(mask.any() for _, mask in tangent_space(manifold, moved).defects(1e-11))
        assert manifold.check_point_on_manifold(moved)


@cases()
def test_gradient_is_that_of_egrad2rgrad(case):
    manifold, x, space = draw_space(case, 2)
    egrad = torch.randn_like(x)
    # geoopt's BirkhoffPolytope leaves out the factor that its metric calls for.
    factor = x.shape[-1] if manifold.name == "BirkhoffPolytope" else 1
    close(space.to_ambient(space.gradient(egrad)), factor * manifold.egrad2rgrad(x, egrad.clone()))
    check_point(manifold, x, "x")


@cases()
def test_hessian_follows_from_the_metric(case):
    """Hess f(u, u) = ∂u∂u f - ∂u g(u, grad) + ∂grad g(u, u) / 2 in a chart, all by finite differences."""
    manifold, _, space = draw_space(case)
    gradient, hessian = hessian_of_objective(space)
    s, t, w = unit(space), unit(space), gradient / gradient.norm()

    def metric(at, a, b):
        y = space.retract(at)
        u, v = (slope(lambda h, d=d: space.retract(at + h * d)) for d in (a, b))
        if manifold.name == "Grassmann":
            u = u - y @ (y.mT @ u)
        return case.inner(manifold, y, u, v)

    plain = slope(lambda a: slope(lambda b: objective(space.retract((a + b) * s))))
    connection = slope(lambda h: metric(h * s, s, w) - metric(h * w, s, s) / 2) * gradient.norm()
    close((hessian(s) * s).sum(), plain - connection, 1e-6)
    close((hessian(s) * t).sum(), (hessian(t) * s).sum())
    close(space.project(hessian(s)), hessian(s))


@cases(lambda case: case.has_exp)
def test_exp_is_a_geodesic(case):
    manifold, _, space = draw_space(case)
    s = 0.4 * unit(space)
    for time in (0.3, 1.0):
        there = tangent_space(manifold, space.exp(time * s))
        velocity = there.from_ambient(slope(lambda h, time=time: space.exp((time + h) * s)))
        close(velocity.norm(), s.norm(), 1e-8)
        close(there.exp(-time * velocity), space.point, 1e-8)
    along = slope(lambda a: slope(lambda b: objective(space.exp((a + b) * s))))
    close((hessian_of_objective(space)[1](s) * s).sum(), along, 1e-7)


@cases()
@pytest.mark.parametrize("method", ["retract", "exp"])
def test_steps_have_three_derivatives_at_zero(case, method):
    manifold, x, space = draw_space(case)
    move, s, weights = getattr(space, method), unit(space), torch.randn_like(x)

    def derivatives(time):
        time = torch.tensor(time, requires_grad=True)
        found = [(weights * move(time * s)).sum() + time.exp()]
        for _ in range(3):
            found.append(torch.autograd.grad(found[-1], time, create_graph=True)[0])
        return torch.stack(found).detach()

    at_zero = derivatives(0.0)
    close(move(0 * s), x)
    close(at_zero[1] - 1, (weights * space.to_ambient(s)).sum())
    assert at_zero.isfinite().all()
    # At exactly zero a user's retr stands in for their expmap, and this one agrees with it to second order.
    orders = 2 if (manifold.name, method) == ("Orthant", "exp") else 3
    close(at_zero[1:][:orders], (derivatives(1e-4) - derivatives(-1e-4))[:orders] / 2e-4, 1e-5)


@cases()
@pytest.mark.parametrize("method", ["retract", "exp"])
@pytest.mark.parametrize("rate", [0.0, 0.1])
def test_steps_can_be_differentiated_in_the_point(case, method, rate):
    manifold, x, space = draw_space(case)
    s, egrad, weights = unit(space), torch.randn_like(x), torch.randn_like(x)

    def unrolled(time):
        there = tangent_space(manifold, space.retract(time * s))
        return (weights * getattr(there, method)(-rate * there.gradient(egrad))).sum()

    time = torch.zeros((), requires_grad=True)
    close(torch.autograd.grad(unrolled(time), time)[0], slope(unrolled), 1e-7)


@cases()
def test_transport_gives_tangent_vectors_and_frames_are_continuous(case):
    manifold, _, space = draw_space(case, 2)
    s, step = unit(space), unit(space)
    close(space.transport(s, space), s)
    far, near = (tangent_space(manifold, space.retract(size * step)) for size in (1.0, 1e-6))
    close(far.project(space.transport(s, far)), space.transport(s, far))
    close(near.project(s), space.transport(s, near), 1e-5)


@cases(lambda case: case.parallel)
def test_transport_is_parallel(case):
    """On a symmetric space, parallel transport is minus the derivative of the reflection in the midpoint."""
    manifold, _, space = draw_space(case)
    s, step = unit(space), 0.2 * unit(space)
    middle, target = (tangent_space(manifold, space.exp(time * step)) for time in (0.5, 1.0))
    back = -middle.from_ambient(slope(lambda h: space.exp((0.5 + h) * step))) / 2
    basis = middle.project(torch.eye(s.numel()).reshape(-1, *s.shape))
    images = torch.stack([slope(lambda h, b=b: middle.exp(back + h * b)) for b in basis]).flatten(1)
    mix = torch.linalg.pinv(images.T, rtol=1e-6) @ space.to_ambient(s).flatten()
    change = torch.tensordot(mix, basis, 1)
    expected = -slope(lambda h: middle.exp(-back - h * change))
    close(target.to_ambient(space.transport(s, target)), expected, 1e-7)


@cases()
def test_batches_and_leading_axes_match_single_points_and_nothing_is_changed(case):
    manifold, x, space = draw_space(case, 2)
    s, egrad = 0.3 * draw_coordinates(space, 3), torch.randn_like(x)
    before = [tensor.clone() for tensor in (x, s, egrad)]
    single = tangent_space(manifold, x[1])
    for method in ("project", "to_ambient", "from_ambient", "gradient", "retract", "exp"):
        close(getattr(space, method)(s)[2, 1], getattr(single, method)(s[2, 1]))
    expected = single.hessian(egrad[1])(s[2, 1], s[0, 1])
    close(space.hessian(egrad)(s, s.flip(0))[2, 1], expected)
    with torch.inference_mode():
        close(tangent_space(manifold, x[1] + 0).hessian(egrad[1] + 0)(s[2, 1] + 0, s[0, 1]), expected)
    assert all(map(torch.equal, (x, s, egrad), before))


@cases()
def test_nan_stays_in_its_batch_entry(case):
    manifold, x, good = draw_space(case, 2)
    s = 0.3 * draw_coordinates(good)
    bad = tangent_space(manifold, torch.stack([x[0] * torch.nan, x[1]]))
    for method in ("retract", "exp"):
        moved = getattr(bad, method)(s)
        assert moved[0].isnan().any()
        close(moved[1], getattr(good, method)(s)[1])
    close(bad.transport(s, good)[1], s[1])


@cases()
def test_float32_points_do_not_drift(case):
    assert_no_drift(case, 100)


@pytest.mark.slow
@cases(lambda case: case.build not in (Orthant, WarpedStiefel))
def test_float32_points_do_not_drift_in_a_long_run(case):
    assert_no_drift(case, 10_000)


def assert_no_drift(case, steps):
    torch.set_default_dtype(torch.float32)
    manifold, x, space = draw_space(case)
    for _ in range(steps):
        space = tangent_space(manifold, space.retract(0.005 * draw_coordinates(space)))
    assert space.point.dtype == torch.float32
    assert space.point.isfinite().all() and not torch.equal(space.point, x)
    assert not any(mask.any() for _, mask in space.defects(1e-5))
    check_point(manifold.double(), space.point.double(), "x")
