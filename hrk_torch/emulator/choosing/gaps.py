"""Outputs that some runs lack: each is fitted on the runs that have it, and the fits are joined into one batch."""

from dataclasses import replace
from operator import itemgetter

import torch
from torch import Tensor
from torch.nn.functional import pad

from hrk_torch.core.fitting.specification import Fit
from hrk_torch.core.noise.varying import Latent
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.posterior.prior import RationalDenominator
from hrk_torch.core.runs import MISSING, Runs
from hrk_torch.emulator.choices import Choices, Fitted
from hrk_torch.emulator.choosing import selection
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.warps import candidate_warps


def select(runs: Runs, encoding: Encoding, setting: selection.Setting, sites: Tensor | None = None) -> Choices:
    """Make the choices for a flat batch whose responses may be NaN. Members with the same runs are fitted together."""
    patterns, pattern_of = runs.y.isfinite().unique(dim=0, return_inverse=True)
    groups = []
    for i, is_given in enumerate(patterns):
        own, own_encoding = map_tensors(itemgetter(pattern_of == i), (runs.keeping(is_given), encoding))
        kept = None if sites is None else torch.isin(runs.groups.of_run[is_given].unique(), sites).nonzero()[:, 0]
        kept = kept if kept is None or len(kept) else None
        groups.append(selection.select(own, own_encoding, candidate_warps(own.y), setting, kept))
    return map_tensors(itemgetter(pattern_of.argsort(stable=True).argsort()), _joined(groups))


def _concatenate(*tensors: Tensor) -> Tensor:
    return torch.cat(tensors)


def _joined(groups: list[Choices]) -> Choices:
    names = dict.fromkeys(name for group in groups for name in group.candidates)
    candidates = {name: _joined_candidate(groups, name) for name in names}
    departure = next((group.departure for group in groups if group.departure is not None), None)
    if departure is not None:
        nothing = [departure.new_zeros(len(group.weights), departure.shape[-1]) for group in groups]
        departure = torch.cat(
            [zeros if g.departure is None else g.departure for g, zeros in zip(groups, nothing, strict=True)]
        )
    encoding, warp = map_tensors(_concatenate, *((group.encoding, group.warp) for group in groups))
    contradicted = map_tensors(_concatenate, *(group.contradicted for group in groups))
    return Choices(encoding, warp, candidates, departure, contradicted=contradicted)


def _joined_candidate(groups: list[Choices], name: str) -> Fitted:
    """A group that has no use for the candidate gets another's fit, with no weight."""
    some = [group.candidates[name] for group in groups if name in group.candidates]
    parts = []
    for group in groups:
        nothing = torch.zeros_like(group.weights[:, 0])
        stand_in = Fitted(map_tensors(itemgetter(nothing.long()), some[0].fit), nothing)
        parts.append(group.candidates.get(name, stand_in))
    if any(part.warp is not None for part in parts):
        parts = [part._replace(warp=part.warp or group.warp) for part, group in zip(parts, groups, strict=True)]
    fits = _of_one_size([part.fit for part in parts])
    return map_tensors(_concatenate, *(part._replace(fit=fit) for part, fit in zip(parts, fits, strict=True)))


def _of_one_size(fits: list[Fit]) -> list[Fit]:
    """Pad what has an entry for each site, with entries that change nothing."""
    scales = [fit.denominator for fit in fits if fit.denominator is not None]
    if scales:
        size = max(scale.anchors.shape[-2] for scale in scales)
        fits = [replace(fit, denominator=_padded_scale(one, size)) for fit, one in zip(fits, scales, strict=True)]
    latents = [Latent.within(fit.noise) for fit in fits]
    if found := [latent for latent in latents if latent is not None]:
        size = max(latent.delta.shape[-1] for latent in found)
        for i, (fit, latent) in enumerate(zip(fits, latents, strict=True)):
            own = latent or Latent.constant(found[0].sites[:1].expand(len(fit.ratio), -1, -1))
            fits[i] = replace(fit, noise=fit.noise | _padded_latent(own, size).as_state())
    return fits


def _padded_scale(scale: RationalDenominator, size: int) -> RationalDenominator:
    more = size - scale.anchors.shape[-2]
    return RationalDenominator(pad(scale.anchors, (0, 0, 0, more)), pad(scale.weights, (0, more)))


def _padded_latent(latent: Latent, size: int) -> Latent:
    more = size - latent.delta.shape[-1]
    return latent._replace(
        sites=pad(latent.sites, (0, 0, 0, more)),
        delta=pad(latent.delta, (0, more)),
        nugget=pad(latent.nugget, (0, more), value=MISSING),
    )
