import math
import pickle

import gpytorch
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim.utils import sample_all_priors
from botorch.test_functions import Hartmann
from gpytorch.kernels import MaternKernel, RBFKernel

from hrk_torch.analysis import rmse
from hrk_torch.modules import BlendKernel, FeatureKernel, LatentNoise, RationalKernel, RationalMean
from hrk_torch.problems import Oscillator
from tests.helpers import close, close_to_largest, design, line, normal, surface

X, GRID = line(25), line(200)
y = Oscillator()(X)


class OwnGP(gpytorch.models.ExactGP):
    def __init__(self):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = RationalMean(), RationalKernel(BlendKernel(), X)
        self.covar_module.base_kernel.lengthscale = 0.1
        self.likelihood.noise = 2e-4

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def test_the_modules_train_with_adam_in_a_plain_exact_gp():
    model = OwnGP().double()
    mll, optimizer = (
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model),
        torch.optim.Adam(model.parameters(), 0.1),
    )
    for _ in range(150):
        optimizer.zero_grad()
        (-mll(model(X), y)).backward()
        optimizer.step()
    scale = model.covar_module.relative_scale(GRID)
    assert scale[:40].mean() > 2 * scale[100:].mean()
    assert rmse(model.eval()(GRID).mean, Oscillator()(GRID)) < 0.01


class BatchGP(gpytorch.models.ExactGP):
    def __init__(self, X, y, shrinkage):
        batch = X.shape[:1]
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch))
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=batch)
        self.covar_module = RationalKernel(MaternKernel(ard_num_dims=6, batch_shape=batch), X, shrinkage)

    forward = OwnGP.forward


def test_with_its_prior_longer_training_does_no_harm():
    points = design(4 * 340, 6).view(4, 340, 6)
    values = Hartmann()(points) / 0.4

    def errors(shrinkage):
        model = BatchGP(points[:, :40], values[:, :40], shrinkage).double()
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        optimizer = torch.optim.Adam(model.parameters(), 0.1)
        for step in range(1, 201):
            optimizer.zero_grad()
            (-mll(model.train()(points[:, :40]), values[:, :40])).sum().backward()
            optimizer.step()
            if step in (50, 200):
                yield rmse(model.eval()(points[:, 40:]).mean.flatten(), values[:, 40:].flatten())

    (early, late), (_, unshrunk) = errors(1.0), errors(0.0)
    assert late < 1.04 * early
    assert late < 0.95 * unshrunk


def test_the_prior_is_its_formula_has_no_state_and_can_be_sampled():
    kernel = RationalKernel(RBFKernel().double(), design(5), shrinkage=2.0)
    kernel.scale.weights = weights = normal(6).exp()
    ((_, module, prior, closure, _),) = kernel.named_priors()
    unevenness = 3 * kernel.relative_scale(design(5)).log().var(correction=0) + weights[1:].sum() / (2 * weights[0])
    close(prior.log_prob(closure(module)), math.log(2) - 2 * unevenness, 1e-6)
    kernel.load_state_dict(RationalKernel(RBFKernel().double(), design(5), shrinkage=0).state_dict())
    model = SingleTaskGP(design(5), surface(design(5)), covar_module=pickle.loads(pickle.dumps(kernel)))
    sample_all_priors(model)
    assert not torch.equal(model.covar_module.scale.weights, kernel.scale.weights)


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_kernel_serves_a_stock_single_task_gp(outputs):
    kernel = RationalKernel(RBFKernel(batch_shape=torch.Size([2] * (outputs - 1))), X)
    kernel.base_kernel.lengthscale = 0.1
    Y = y[:, None].repeat(1, outputs)
    model = SingleTaskGP(X, Y, torch.full_like(Y, 1e-5), covar_module=kernel)
    fit_gpytorch_mll(
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs={"options": {"maxiter": 40}}
    )
    posterior = model.posterior(GRID[:, None])
    assert rmse(posterior.mean[:, 0, -1], Oscillator()(GRID)) < 0.01
    assert posterior.variance[:50].mean() > posterior.variance[-50:].mean()


def test_the_blend_is_the_sum_of_gpytorchs_kernels():
    blend, points = BlendKernel(ard_num_dims=2).double(), design(6)
    parts = [RBFKernel(ard_num_dims=2).double(), MaternKernel(1.5, ard_num_dims=2).double()]
    for kernel in (blend, *parts):
        kernel.lengthscale = torch.tensor([0.3, 0.7]).double()
    w = blend.log_weight.exp()
    close(blend(points).to_dense(), (parts[0](points).to_dense() + w * parts[1](points).to_dense()) / (1 + w))


@pytest.mark.parametrize("batch", [(), (3,)])
def test_diagonals_and_slices_agree_with_the_full_matrix(batch):
    kernel = RationalKernel(BlendKernel(ard_num_dims=2, batch_shape=torch.Size(batch)).double(), design(5))
    kernel.scale.weights = normal(*batch, 6).exp()
    first, second = normal(3, 4, 2), normal(3, 4, 2, seed=1)
    full = kernel(first, second).to_dense()
    close(kernel(first, second, diag=True), full.diagonal(dim1=-2, dim2=-1))
    close(kernel(first, second)[1].to_dense(), full[1])


def test_the_mean_estimate_is_equation_13():
    points, mean = design(9), RationalMean().double()
    kernel, targets = RationalKernel(MaternKernel(0.5).double(), points), surface(points)[:, 0]
    mean.estimate(kernel, points, targets, nugget=0)
    precision = kernel(points).to_dense().inverse()
    close(mean(points[:1]), (precision @ targets).sum() / precision.sum(), 1e-6)


def test_anchors_follow_the_network():
    network, points = torch.nn.Linear(2, 3).double(), design(5)
    on_inputs = RationalKernel(FeatureKernel(network, RBFKernel().double()), points)
    with torch.no_grad():
        network.weight.mul_(3)
        close(
            on_inputs(points).to_dense(),
            RationalKernel(RBFKernel().double(), network(points))(network(points)).to_dense(),
        )


def test_latent_noise_starts_constant_and_learns_by_gradient():
    noise = LatentNoise(X)
    close(noise(GRID), torch.ones(200))
    optimizer = torch.optim.Adam(noise.parameters(), 0.2)
    for _ in range(60):
        optimizer.zero_grad()
        (noise(X).log() - 2 * X[:, 0]).square().mean().backward()
        optimizer.step()
    close_to_largest(noise(GRID).log(), 2 * GRID, 0.1)
