"""Which fits a named model tries: the one that was asked for, and a regularised one that allows for noise."""

from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor, nn

from hrk_torch.core.fitting.embeddings import EmbeddingSearch
from hrk_torch.core.fitting.regularized import fit_regularized, fit_with_rival, judge, regularized_family
from hrk_torch.core.fitting.search import NewtonSearch, Search
from hrk_torch.core.fitting.specification import Fit, Specification, fit
from hrk_torch.core.kernels.correlations import Radial
from hrk_torch.core.layout import Layout
from hrk_torch.core.runs import Runs
from hrk_torch.core.scales.constant import ConstantScale
from hrk_torch.core.scales.rational import FittedScale
from hrk_torch.core.tuning import EMBEDDINGS, REGULARIZED
from hrk_torch.models.settings import is_embedding


def _regularized(specification: Specification, search: Search) -> Specification:
    return replace(specification, search=search, inflation_power=REGULARIZED.widening)


def _stationary(specification: Specification) -> Specification:
    """Let a fitted scale stand aside, unless it is the paper's maximum likelihood."""
    is_shrunk = isinstance(specification.scale, FittedScale) and specification.scale.shrinkage
    return replace(specification, scale=ConstantScale()) if is_shrunk else specification


def _may_have_a_rival(specification: Specification, runs: Runs) -> bool:
    n = runs.X.shape[-2]
    is_free = specification.widen and specification.noise.held is None
    return is_free and not specification.scale.is_held and n > 2 and specification.solver.is_exact(n)


def _wants_regularized_rival(specification: Specification) -> bool:
    """Where noise is unlikely, HRK still tries the additive part. The other models stay as their papers have them."""
    noise = specification.noise
    return not noise.is_presumed_absent or (not noise.is_exact and isinstance(specification.scale, FittedScale))


def estimate_named(specification: Specification, runs: Runs, ard: bool | None, units: Tensor) -> Fit:
    """Fit a named kernel, given the `batch x d` units in which its inputs would share a lengthscale."""
    n, d = runs.X.shape[-2:]
    family = specification.family
    assert family is not None
    if runs.gradients is not None or not specification.widen:
        return fit(specification, runs)
    may_share = isinstance(family.correlation, Radial) and family.shape is None and not ard
    if may_share and d >= EMBEDDINGS.least_inputs:
        assert isinstance(family.correlation, Radial)
        search = EmbeddingSearch(family.correlation, units)
        if ard is False:
            search = EmbeddingSearch(family.correlation, torch.ones_like(units), spread=0.0)
        rival = _regularized(specification, search)
        runs = replace(runs, layout=Layout(continuous=()))  # bits are no sweep
        if is_embedding(d, ard):
            return fit_regularized(rival, runs)
    elif n <= REGULARIZED.most_sites and _wants_regularized_rival(specification):
        rival = _regularized(_stationary(specification), NewtonSearch(regularized_family(family, d)))
    else:
        return fit(specification, runs)
    return (
        fit_with_rival(specification, rival, runs)
        if _may_have_a_rival(specification, runs)
        else fit(specification, runs)
    )


def estimate_own(model: nn.Module, specification: Specification, runs: Runs) -> Fit:
    """Fit a model's kernel in place. The members may share its parameters, so they allow for noise together."""
    result = fit(specification, runs)
    noise = specification.noise
    if noise.is_presumed_absent or noise.is_certain(runs) or not _may_have_a_rival(specification, runs):
        return result
    judgement = judge(specification, result, runs)
    if judgement.rules_out_noise.any():
        return result
    state = deepcopy(model.state_dict())
    regularized = replace(_regularized(specification, specification.search), noise=noise.assumed())
    rival = fit(regularized, runs)
    if judge(regularized, rival, runs).loss.sum() < judgement.loss_to_beat(regularized).sum():
        return rival
    model.load_state_dict(state)
    return result
