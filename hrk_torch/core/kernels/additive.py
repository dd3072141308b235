"""A correlation with an additive part: a sum of functions of one input each."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from hrk_torch.core.kernels.correlations import (
    CORRELATIONS,
    SMALLEST_EXPONENT,
    Blend,
    Correlation,
    Gaussian,
    Linearization,
    Motion,
    Slopes,
)
from hrk_torch.core.kernels.spectra import FourierFeatures, SpectralSampler

BLOCK = 2**18  # numbers in the matrices of the inputs that are worked on together


def _terms(first: Tensor, second: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the `batch x k x q x n` squared gaps and Gaussian correlations of a few inputs at a time."""
    size = max(BLOCK // max(first[..., 0].numel() * second.shape[-2], 1), 1)
    for a, b in zip(first.mT.split(size, -2), second.mT.split(size, -2), strict=True):
        squares = (a[..., :, None] - b[..., None, :]).square()
        yield squares, (squares * -0.5).clamp_min_(SMALLEST_EXPONENT).exp_()


def _additive(first: Tensor, second: Tensor) -> Tensor:
    return torch.stack([terms.sum(-3) for _, terms in _terms(first, second)]).sum(0) / first.shape[-1]


class WithAdditive(Correlation):
    """A blend on the first half of the columns, mixed with the mean of Gaussians on each of the others.

    The shape holds the blend's own, and the logit of the blend's share.
    """

    num_shape = 2
    takes_inputs_twice = True
    joint = Blend()

    def __call__(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        a, alone_a = first.chunk(2, -1)
        b, alone_b = second.chunk(2, -1)
        share = shape[..., 1:, None].sigmoid()
        return (1 - share) * _additive(alone_a, alone_b) + share * self.joint(a, b, shape[..., :1])

    def quickly(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        a, alone_a = first.chunk(2, -1)
        b, alone_b = second.chunk(2, -1)
        gaps = alone_a.mT[..., :, None] - alone_b.mT[..., None, :]
        additive = (gaps * gaps).mul_(-0.5).clamp_min_(SMALLEST_EXPONENT).exp_().mean(-3)
        return torch.lerp(additive, self.joint.quickly(a, b, shape[..., :1]), shape[..., 1:, None].sigmoid())

    def linearize(self, points: Tensor, shape: Tensor, motion: Motion | None = None) -> Linearization:
        assert motion is None
        z, alone = points.chunk(2, -1)
        share = shape[..., 1:, None].sigmoid()
        d = points.shape[-1] // 2
        joint = self.joint.linearize(z, shape[..., :1])
        additive = _additive(alone, alone)

        def differentiate(M: Tensor, v: Tensor) -> Slopes:
            def along(dR: Tensor) -> Tensor:  # the sums, and below them the products, for `batch x k x n x n` slopes
                return torch.cat(
                    [dR.flatten(-2) @ M.flatten(-2)[..., None], (dR @ v[..., None, :, None])[..., 0]], -1
                ).mT

            by_input = torch.cat([along(squares.mul_(terms)) for squares, terms in _terms(alone, alone)], -1)
            by_share = along((joint.matrix - additive)[..., None, :, :]) * share * (1 - share)
            sums, products, _ = joint.differentiate(M, v)
            own = torch.cat([sums[..., None, :], products], -2) * share
            every = torch.cat([own[..., :d], by_input * (1 - share) / d, own[..., d:], by_share], -1)
            return Slopes(every[..., 0, :], every[..., 1:, :])

        return Linearization(torch.lerp(additive, joint.matrix, share), differentiate)

    def fourier_features(self, d: int, shape: Tensor, sampler: SpectralSampler) -> FourierFeatures:
        d = d // 2
        share = shape[..., 1:].sigmoid()
        alone = sampler.half(1 - share).additive(Gaussian().spectrum, d)
        joint = self.joint.fourier_features(d, shape[..., :1], sampler.half(share))
        alone = FourierFeatures(pad(alone.frequencies, (d, 0)), alone.variances)
        return alone.mixed(FourierFeatures(pad(joint.frequencies, (0, d)), joint.variances), share)


WITH_ADDITIVE = WithAdditive()
NO_ADDITIVE_PART = 40.0  # the logit of the blend's share, at which that rounds to 1

EVERY_CORRELATION = CORRELATIONS | {"additive": WITH_ADDITIVE}


def name_of(correlation: Correlation) -> str:
    """Return the name under which files and exports know a correlation, or a copy of it."""

    def kind(one: object) -> tuple[type, int | None]:
        return type(one), getattr(getattr(one, "factor", one), "order", None)

    return next(name for name, one in EVERY_CORRELATION.items() if kind(one) == kind(correlation))
