"""rbo.manifolds through geoopt's interface."""

import copy
import pickle

import geoopt
import pytest
import torch
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

import rbo_lightning as rbo
from rbo_lightning.manifolds import SPD, DoublyStochastic, PoincareBall, Rotations, Simplex, Sphere, Stiefel
from rbo_lightning.manifolds._registry import check_point, tangent_space
from tests.manifolds.cases import OWN, draw_coordinates

pytestmark = pytest.mark.usefixtures("float64")
own = pytest.mark.parametrize("case", OWN.values(), ids=OWN)
WITH_DISTANCE = ["SPD", "Sphere", "Simplex", "Rotations", "PoincareBall"]


@own
def test_points_copies_and_pickles(case):
    manifold = case.build()
    for twin in (manifold, copy.deepcopy(manifold), pickle.loads(pickle.dumps(manifold))):
        for x in (twin.random(2, *case.shape), twin.origin(case.shape), twin.projx(torch.randn(case.shape))):
            check_point(manifold, x, "x")
            assert_close(manifold.projx(x), x)
    assert manifold.random(case.shape, dtype=torch.float32).dtype == torch.float32


@own
@pytest.mark.parametrize("optimiser", [geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD])
def test_geoopt_optimisers_find_a_target(case, optimiser):
    manifold, target = case.draw()
    space = tangent_space(manifold, target)
    x = geoopt.ManifoldParameter(space.retract(0.1 * draw_coordinates(space)), manifold=manifold)
    options = {"momentum": 0.7, "lr": 0.1} if optimiser is geoopt.optim.RiemannianSGD else {"lr": 0.02}
    optimiser = optimiser([x], stabilize=10, **options)
    start = (x - target).norm()
    for _ in range(60):
        optimiser.zero_grad()
        (x - target).square().sum().backward()
        optimiser.step()
    assert (x - target).norm() < 0.2 * start
    manifold.assert_check_point_on_manifold(x)


@own
def test_ehess2rhess_is_the_derivative_of_the_gradient_where_that_vanishes(case):
    manifold, x = case.draw()
    u = manifold.proju(x, torch.randn_like(x))
    assert manifold.check_vector_on_tangent(x, u)
    assert_close(manifold.inner(x, u).sum(), case.inner(manifold, x, u, u))
    noise = torch.randn_like(x)
    space = tangent_space(manifold, x)
    basis = space.to_ambient(space.project(torch.eye(x.numel()).reshape(-1, *x.shape))).flatten(1)
    normal = noise - (torch.linalg.pinv(basis, rtol=1e-9) @ basis @ noise.flatten()).view_as(x)
    if manifold.name == "Grassmann":
        normal = x @ rbo.linalg.sym(x.mT @ normal)
    ahead, behind = (manifold.retr(x, h * u) for h in (1e-5, -1e-5))
    change = manifold.egrad2rgrad(ahead, normal + ahead - x) - manifold.egrad2rgrad(
        behind, normal + behind - x
    )
    assert_close(
        manifold.ehess2rhess(x, normal, u, u), manifold.proju(x, change / 2e-5), atol=1e-6, rtol=1e-6
    )


@pytest.mark.parametrize("name", WITH_DISTANCE)
def test_distance_and_logmap_invert_expmap(name):
    manifold, x = OWN[name].draw(3)
    space = tangent_space(manifold, x)
    s = draw_coordinates(space)
    for length in (1e-7, 0.1, 0.4):
        u = space.to_ambient(length * s / s.norm())
        y = manifold.expmap(x, u)
        assert_close(manifold.logmap(x, y), u, atol=1e-13, rtol=1e-9)
        assert_close(manifold.dist(x, y), manifold.norm(x, u), atol=1e-13, rtol=1e-9)


@pytest.mark.parametrize("name", WITH_DISTANCE)
@pytest.mark.parametrize("squared", [lambda m, x, y: m.dist2(x, y), lambda m, x, y: m.dist(y, x) ** 2])
def test_squared_distance_has_twice_the_identity_for_hessian_where_points_meet(name, squared):
    manifold = OWN[name].build()
    y = manifold.origin(OWN[name].shape)
    x = y.clone().requires_grad_()
    u = manifold.proju(y, torch.randn_like(y))
    (egrad,) = torch.autograd.grad(squared(manifold, x, y), x, create_graph=True)
    assert_close(egrad, torch.zeros_like(x))
    assert_close(manifold.ehess2rhess(y, egrad, torch.autograd.grad(egrad, x, u)[0], u), 2 * u)


@pytest.mark.parametrize("same", [True, False])
def test_spd_squared_distance_has_three_derivatives_in_both_points(same):
    x = torch.eye(2) if same else SPD().random(2, 2).data
    y = torch.eye(2).repeat(2, 1, 1) if same else SPD().random(2, 2, 2).data

    def gradients(x, y):
        return torch.autograd.grad(SPD().dist2(x, y).sum(), (x, y), create_graph=True)

    inputs = (x.requires_grad_(), y.requires_grad_())
    assert torch.autograd.gradcheck(SPD().dist2, inputs, check_forward_ad=True)
    assert torch.autograd.gradcheck(gradients, inputs)
    assert torch.autograd.gradgradcheck(gradients, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["Rotations", "PoincareBall"])
@pytest.mark.parametrize("same", [True, False])
def test_squared_distance_has_three_derivatives_in_both_points(name, same):
    manifold, (x, y) = OWN[name].draw(2)

    def gradients(x, y):
        return torch.autograd.grad(manifold.dist2(x, y), (x, y), create_graph=True)

    inputs = (x.clone().requires_grad_(), (x if same else y).clone().requires_grad_())
    assert torch.autograd.gradcheck(manifold.dist2, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(gradients, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(gradients, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["Rotations", "PoincareBall"])
@pytest.mark.parametrize("from_the_point", [True, False])
def test_the_mean_of_one_point_is_that_point_and_moves_with_it(name, from_the_point):
    manifold, x = OWN[name].draw()
    start = geoopt.ManifoldTensor(x if from_the_point else manifold.origin(x.shape).data, manifold=manifold)
    u, time = manifold.proju(x, torch.randn_like(x)), torch.zeros((), requires_grad=True)
    mean = rbo.argmin(manifold.dist2, start, manifold.retr(x, time * u))
    assert_close(mean, x, atol=1e-9, rtol=0)
    assert_close(torch.autograd.grad((mean * u).sum(), time)[0], u.square().sum())


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_rotations_have_scipys_angles_up_to_half_a_turn(dtype, tol):
    angles = torch.tensor([0, 1e-3, 1, 2, 3, torch.pi])
    x = Rotations().random(6, 3, 3).data
    turns = Rotation.from_rotvec((angles[:, None] * Sphere().random(6, 3).data).numpy())
    x, y = x.to(dtype), (x @ torch.tensor(turns.as_matrix())).to(dtype)
    error = (Rotations().dist(x, y) / 2**0.5 - angles).abs()
    assert error[:-1].max() < tol and error[-1] < 10 * torch.finfo(dtype).eps ** 0.5
    tangent = Rotations().logmap(x, y)
    assert_close(Rotations().expmap(x[:-1], tangent[:-1]), y[:-1], atol=10 * tol, rtol=0)
    assert tangent[-1].isnan().all()


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_nearest_rotation_and_its_derivative_are_the_svds(size, sign):
    matrix, direction = torch.randn(2, size, size)
    matrix[0] *= sign * matrix.det().sign()
    left, _, right = torch.linalg.svd(matrix.requires_grad_())
    exact = left @ torch.tensor([1.0] * (size - 1) + [sign]).diag() @ right
    found = rbo.argmin(lambda x: (x - matrix).square().sum(), Rotations().origin(size, size))
    assert_close(found, exact)
    assert_close(Rotations().projx(matrix), exact)
    assert_close(*(torch.autograd.grad((x * direction).sum(), matrix)[0] for x in (found, exact)))


def test_the_ball_agrees_with_geoopt_and_keeps_its_points_inside():
    ball, peer = PoincareBall(0.3), geoopt.PoincareBall(0.3)
    x, y = ball.expmap0(2 * torch.randn(2, 20, 3))
    assert_close(ball.dist(x, y), peer.dist(x, y))
    assert_close(ball.logmap(x, y), peer.logmap(x, y))
    assert_close(ball.logmap0(y), peer.logmap0(y))
    for move in (ball.projx, ball.expmap0):
        check_point(ball, move(1e6 * torch.randn(100, 64).float()), "x")
    assert ball.dist2(torch.tensor([[1.0], [2.0]]), torch.zeros(1)).isnan().tolist() == [False, True]


def test_spd_agrees_with_geoopt_in_any_unit():
    x, y = SPD().random(2, 4, 4).data
    peer = geoopt.SymmetricPositiveDefinite()
    assert_close(SPD().geodesic(0.3, x, y), peer.expmap(x, 0.3 * peer.logmap(x, y)))
    assert_close(SPD().transp(x, y, x @ x), peer.transp(x, y, x @ x))
    assert_close(SPD().dist((1e-27 * x).float(), (1e-27 * y).float()), peer.dist(x, y).float())
    assert SPD().dist2(torch.stack([x, -x]), y).isnan().tolist() == [False, True]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [0.0, 1e-27, 1.0])
def test_spd_projx_mends_singular_matrices(dtype, unit):
    thin = torch.randn(30, 2, dtype=dtype)
    singular = unit * (thin @ thin.T)
    check_point(SPD(), SPD().projx(singular), "x")
    assert (SPD().projx(singular) - singular).abs().max() <= 1e-3 * (singular.abs().max() if unit else 1)


@own
def test_a_manifold_is_named_after_its_class(case):
    assert case.build().name == type(case.build()).__name__


def test_sphere_handles_opposite_points():
    x, v = torch.eye(3)[:2]
    assert_close(Sphere().dist(x, -x), torch.tensor(torch.pi))
    assert_close(Sphere().transp(x, -x, v), v)


def test_simplex_projection_is_the_nearest_point():
    z = 2 * torch.randn(50, 6)
    p = Simplex().projx(z)
    assert (p == 0).any()
    # No vertex makes an acute angle with the residual.
    assert ((z - p).amax(-1) <= ((z - p) * p).sum(-1) + 1e-12).all()
    assert_close(Simplex().projx(torch.tensor([1e30, 0.0, -5.0])), torch.tensor([1.0, 0, 0]))


def test_simplex_points_may_have_zero_entries():
    p = torch.tensor([0.25, 0.0, 0.75])
    check_point(Simplex(), p, "p")
    space, face = tangent_space(Simplex(), p), tangent_space(Simplex(), p[::2])
    s = space.gradient(p.log())
    assert_close(s[::2], face.gradient(p[::2].log()))
    assert_close(space.retract(s)[::2], face.retract(s[::2]))
    assert s[1] == space.retract(s)[1] == space.exp(s)[1] == space.hessian(p.log())(s, s / p)[1] == 0


@pytest.mark.parametrize(
    ("options", "rows", "columns"),
    [({}, 1.0, 0.5), ({"row_marginals": [0.5] * 2}, 0.5, 0.25), ({"column_marginals": [1] * 4}, 2.0, 1.0)],
)
def test_missing_marginals_are_uniform(options, rows, columns):
    x = DoublyStochastic(**options).random(2, 4)
    assert_close(x.sum(1), torch.full((2,), rows))
    assert_close(x.sum(0), torch.full((4,), columns))


def test_marginals_follow_the_dtype():
    manifold = DoublyStochastic(torch.full((3,), 1 / 3), torch.full((7,), 1 / 7)).float()
    assert manifold.random(3, 7).dtype == manifold.row_marginals.dtype == torch.float32
    check_point(manifold, manifold.random(3, 7, dtype=torch.float64), "x")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(20, 20), (30, 17), (1, 4)])
def test_couplings_survive_becoming_nearly_sparse(dtype, shape):
    manifold, cost = DoublyStochastic(), torch.rand(shape, dtype=dtype)
    space = tangent_space(manifold, manifold.origin(shape, dtype=dtype).data)
    for _ in range(40):
        space = tangent_space(manifold, space.retract(-30 * space.gradient(cost)))
        assert not any(mask.any() for _, mask in space.defects(1e-6 if dtype == torch.float32 else 1e-12))
    u = space.to_ambient(draw_coordinates(space))
    assert max(u.sum(0).abs().max(), u.sum(1).abs().max()) < 1e-5
    n, m = shape
    sums = torch.cat([torch.eye(n).repeat_interleave(m, 1), torch.eye(m).repeat(1, n)])
    best = linprog(cost.flatten().numpy(), A_eq=sums.numpy(), b_eq=[1] * n + [n / m] * m).fun
    assert float((space.point * cost).sum()) == pytest.approx(best, rel=1e-3)
    check_point(manifold, space.retract(1e6 * draw_coordinates(space)), "x")


@pytest.mark.parametrize("sharpness", [1, 30, 100])
def test_projx_only_scales_rows_and_columns(sharpness):
    kernel = torch.exp(-sharpness * torch.rand(3, 20, 20))
    x = DoublyStochastic().projx(kernel)
    assert_close(x.sum(-2), torch.ones(3, 20), atol=1e-12, rtol=0)
    log = (x / kernel).log()
    assert_close(log - log[:, :1], (log - log[:, :1])[..., :1].expand_as(log))


def test_coupling_retraction_is_sinkhorn_scaling():
    manifold = DoublyStochastic()
    x = manifold.random(4, 4).data
    u = manifold.egrad2rgrad(x, torch.randn(4, 4))
    expected = x * (u / x).exp()
    for _ in range(500):
        expected = (expected / expected.sum(1, keepdim=True)).T
    assert_close(manifold.retr(x, u), expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DoublyStochastic([1, 1], [1, 2]), "same total"),
        (lambda: DoublyStochastic([1, 0]), "positive"),
        (lambda: DoublyStochastic(torch.ones(2, 2)), "vector"),
        (lambda: DoublyStochastic(torch.ones(2, requires_grad=True)), "detach"),
        (lambda: DoublyStochastic([1, 1]).random(3, 3), "2 rows"),
        (lambda: geoopt.ManifoldParameter(torch.ones(2, 3), manifold=Stiefel()), "does not fit Stiefel"),
        (lambda: Rotations().random(3, 2), "square"),
        (lambda: check_point(Rotations(), -torch.eye(3), "x"), "reflection"),
        (lambda: check_point(PoincareBall(4), torch.tensor([0.5, 0.1]), "x"), "inside the ball"),
        (lambda: PoincareBall(-1), "positive number"),
        (lambda: PoincareBall(torch.ones((), requires_grad=True)), "cannot be learned"),
        (lambda: Stiefel().assert_check_point_on_manifold(torch.ones(3, 2)), "projx"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(rbo.ManifoldError, match=message):
        make()
