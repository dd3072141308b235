"""Varying noise whose shape was found once, and is then held while other kernels are tried."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from torch import Tensor

from hrk_torch.core.fitting.regression import Diagonal
from hrk_torch.core.fitting.search import NewtonSearch, Start
from hrk_torch.core.fitting.specification import Fit, Solver, Specification, fit
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.noise.constant import ConstantNoise
from hrk_torch.core.noise.unknown import UnknownNoise, with_verdict
from hrk_torch.core.noise.varying import Latent, NoiseField, VaryingNoise
from hrk_torch.core.numerics.batches import choose, map_tensors
from hrk_torch.core.runs import Runs, Sites
from hrk_torch.core.scales.constant import ConstantScale
from hrk_torch.core.trends import constant


@dataclass(frozen=True, kw_only=True)
class _Proportional(ConstantNoise):
    relative: Tensor

    def diagonal(self, sites: Sites, relative: Tensor | float = 1.0) -> Diagonal:
        return super().diagonal(sites, self.relative)


@dataclass(frozen=True, kw_only=True)
class ShapedNoise(UnknownNoise):
    """In the members where it varies, the noise is a fitted multiple of `relative`, the latent's value at the sites."""

    latent: Latent
    relative: Tensor

    def fit(self, specification: Specification, runs: Runs, start: Start | None) -> Fit:
        varies = self.latent.delta.any(-1)
        result = with_verdict(_Proportional(relative=self.relative).fit(specification, runs, start), varies)
        if not varies.all():
            result = map_tensors(partial(choose, varies), result, super().fit(specification, runs, start))
        return replace(result, noise=result.noise | self.latent.as_state())

    def at(self, runs: Runs, sites: Tensor) -> Self:
        return replace(super().at(runs, sites), relative=self.relative[:, sites])

    def observed(self, runs: Runs, fit: Fit) -> tuple[Tensor, Diagonal]:
        if self.latent.delta.any():
            return _Proportional(relative=self.relative).observed(runs, fit)
        return super().observed(runs, fit)


def find_noise_shape(runs: Runs, is_noisy: Tensor, is_declared: bool, solver: Solver) -> ShapedNoise | None:
    """Return the noise of a flat batch, if it varies in any of the members that are noisy."""
    if not is_noisy.any():
        return None
    noise = VaryingNoise()
    search = NewtonSearch(Family(CORRELATIONS["blend"]))
    found = fit(Specification(search, constant, ConstantScale(), noise, solver, widen=False), runs)
    latent = Latent.within(found.noise)
    assert latent is not None
    varies = is_noisy & latent.delta.any(-1)
    if not varies.any():
        return None
    latent = latent._replace(delta=latent.delta * varies[:, None], variance=latent.variance * varies)
    relative = NoiseField(latent, noise.correlation)(runs.X).exp()
    return ShapedNoise(is_declared=is_declared, latent=latent, relative=relative)
