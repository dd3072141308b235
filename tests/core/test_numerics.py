import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.integrals import integrable_factor, mean_correlation, mean_product
from hrk_torch.core.kernels.maps import Bend
from hrk_torch.core.numerics import student
from hrk_torch.core.numerics.linalg import shift_factor, whiten_rows
from hrk_torch.core.numerics.newton import by_autograd, minimize
from hrk_torch.core.runs import group_runs
from tests.helpers import close, line, normal, tensor


def test_shifting_one_diagonal_entry_equals_factoring_again():
    root = normal(2, 7, 7)
    matrix = root @ root.mT + torch.eye(7)
    shifted = matrix.clone()
    shifted[:, 3, 3] += tensor([-0.5, 2.0])
    close(shift_factor(torch.linalg.cholesky(matrix), 3, tensor([-0.5, 2.0])), torch.linalg.cholesky(shifted))


@pytest.mark.parametrize(
    ("own", "given"), [((), (3, 2)), ((2,), (3, 2)), ((2, 1), (4, 2, 3)), ((3, 2), ()), ((2,), (3, 1))]
)
def test_folded_solves_equal_broadcast_ones(own, given):
    factor, rows = normal(*own, 5, 5).tril() + 4 * torch.eye(5), normal(*given, 4, 5)
    close(whiten_rows(factor, rows), (factor.inverse() @ rows.mT).mT)


def test_sites_come_in_order_of_first_appearance():
    sites = group_runs(tensor([[5, 1], [2, 0.0], [5, 1], [5, 2], [2, -0.0]]))
    assert (sites.first.tolist(), sites.of_run.tolist()) == ([0, 1, 3], [0, 1, 0, 2, 1])


def test_each_member_of_a_batch_reaches_its_own_bounded_minimum():
    targets = tensor([[0.3, -4.0], [9.0, 0.5]])
    objective = by_autograd(lambda x, members: torch.cosh(x - targets[members]).sum(-1))
    start = torch.zeros_like(targets)
    close(minimize(objective, start, start - 2, start + 2, 1e-12), targets.clamp(-2, 2), 1e-5)


@pytest.mark.parametrize(("margin", "low", "high"), [(1.0, 1, 3), (0.5, 0.5, 6)])
def test_a_bend_is_a_logarithm_up_to_its_margin_and_straight_beyond(margin, low, high):
    bend = Bend(*tensor([[2.0], [2.0], [1.0], [margin]]))  # with b = width / centre, the map is log(x)
    close(bend(line(5, low, high)), 2 + 2 * (line(5, low, high) / 2).log())
    close(bend(line(5, low - 10, low)).diff(dim=0), torch.full((4,), 5 / low))
    close(bend(line(5, high, high + 10)).diff(dim=0), tensor([5 / high] * 4))


@pytest.mark.parametrize("name", ["gaussian", "matern12", "matern32_product", "matern52_product"])
def test_closed_form_integrals_equal_quadrature(name):
    correlation, points, (low, high) = (
        CORRELATIONS[name],
        tensor([[-2.0], [-0.5], [0.3], [0.9], [3.5]]),
        tensor([[-0.5], [2.0]]),
    )
    nodes = line(200_001, -0.5, 2.0)
    values, factor = correlation(points, nodes, nodes[0, :0]), integrable_factor(correlation, 1)
    close(mean_correlation(factor, points, low, high), torch.trapezoid(values, nodes[:, 0]) / 2.5, 1e-7)
    close(
        mean_product(factor, points, points, low, high),
        torch.trapezoid(values[:, None] * values, nodes[:, 0]) / 2.5,
        1e-7,
    )
    inside = points[2:4].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda z: mean_product(factor, z, z, low, high), inside, atol=1e-4)


@pytest.mark.parametrize("df", [3.5, 40.0, 5000.0, math.inf])
def test_student_functions_hold_far_into_the_tail(df):
    law = stats.norm() if math.isinf(df) else stats.t(df)
    for z in (2.0, 0.0, -1.0, -6.0, -60.0):
        weight = lambda u, z=z: np.exp(law.logpdf(z - u) - law.logpdf(z))  # noqa: E731
        tail, gain = (integrate.quad(f, 0, np.inf)[0] for f in (weight, lambda u: u * weight(u)))  # noqa: B023
        assert student.log_cdf(tensor(z), df) == pytest.approx(law.logpdf(z) + math.log(tail), abs=1e-5)
        assert student.log_improvement(tensor(z), df) == pytest.approx(
            law.logpdf(z) + math.log(gain - 2 / (df - 1)), abs=5e-3
        )
    z = tensor([1.5, -0.5, -3.0, -20.0]).requires_grad_()
    assert torch.autograd.gradcheck(lambda z: student.log_cdf(z, df) + student.log_improvement(z, df), z)
    assert torch.autograd.gradcheck(lambda z: student.log_cdf(z, df), z, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda z: student.log_cdf(z, df), z)


CURVATURES = {"gaussian": 1, "rational_quadratic": 1, "matern32": 3, "matern52": 5 / 3, "blend": 2}


@pytest.mark.parametrize("name", [name for name in CORRELATIONS if name != "matern12"])
@pytest.mark.parametrize("gap", [0.0, 1e-12, 1e-9, 1e-7])
def test_a_kernel_has_its_curvature_at_coincident_points(name, gap):
    point, shape = tensor([[30.0, -4.0]]), tensor([0.0])
    hessian = torch.func.hessian(lambda x: CORRELATIONS[name](x[None], point, shape)[0, 0])(point[0] + gap)
    close(hessian, -CURVATURES[name.removesuffix("_product")] * torch.eye(2), 1e-5)
