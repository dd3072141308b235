import numpy as np
import pytest
import torch

from hrk_torch.designs import latin_hypercube, maxpro, twin, twinned_candidates
from hrk_torch.designs.hypercubes import _log_criterion
from tests.helpers import box, design, normal, tensor


def maxpro_criterion(X):
    i, j = torch.triu_indices(len(X), len(X), 1)
    return (X[i] - X[j]).square().prod(-1).reciprocal().sum()


def energy_distance(first, second):
    return 2 * torch.cdist(first, second).mean() - torch.cdist(first, first).mean() - torch.cdist(second, second).mean()


def test_a_latin_hypercube_has_one_point_in_each_slice():
    X = latin_hypercube(8, [[0, -4], [8, 4]], seed=1)
    assert X.floor().sort(0).values.T.tolist() == [list(range(8)), list(range(-4, 4))]


@pytest.mark.parametrize(("n", "d"), [(10, 1), (20, 2), (50, 5), (80, 8)])
def test_maxpro_beats_a_thousand_latin_hypercubes(n, d):
    assert maxpro_criterion(maxpro(n, box(d), 0)) < min(maxpro_criterion(design(n, d, seed)) for seed in range(1000))


@pytest.mark.parametrize("n", [1, 2, 3, 30])
def test_maxpro_is_seeded_and_stays_in_its_box(n):
    bounds = tensor([[0.1, -1e5], [0.3, 7.0]])
    X = maxpro(n, bounds, 3)
    assert X.shape == (n, 2)
    assert torch.equal(X, maxpro(n, bounds, 3))
    assert ((bounds[0] <= X) & (bounds[1] >= X)).all()


@pytest.mark.parametrize("n", [70, 450])
def test_twinning_beats_random_subsets(n):
    points = normal(1000, 3)
    chosen = twin(points, n, seed=0)
    assert len(chosen.unique()) == n
    assert energy_distance(points[chosen], points) < min(
        energy_distance(points[torch.randperm(1000)[:n]], points) for _ in range(20)
    )


def test_twinning_takes_whole_sets_and_repeated_rows():
    assert twin(torch.ones(9, 2), 9).sort().values.tolist() == list(range(9))
    assert twinned_candidates(box(2), seed=0).shape == (900, 2)
    with pytest.raises(ValueError, match="at least n rows"):
        twin(design(3), 4)


def test_the_criterion_is_finite_where_two_points_meet_in_many_inputs():
    value, gradient = _log_criterion(np.repeat([0.0, 0.0, 3.0], 30), 3)
    assert 500 < value < np.inf
    assert np.isfinite(gradient).all()
