"""The models that an `Emulator` tries. Each says where it applies, under which transforms, and what it starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from hrk_torch.core import trends
from hrk_torch.core.kernels.additive import WITH_ADDITIVE
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.tuning import EMBEDDINGS, REGULARIZED
from hrk_torch.emulator.choosing.structures import (
    BASE,
    SCOUT,
    EmbeddingStructure,
    GradientStructure,
    RegularizedStructure,
    Structure,
)
from hrk_torch.emulator.choosing.tuning import FITS, TRANSFORMS, WEIGHTS

# "second" is no transform or, if that is the likeliest, the next likeliest.
Response = Literal["likeliest", "second", "own", "logarithm"]
# "likelier" and "other" are "plain" and "logarithms" in the order of their likelihoods. "fitted" is the base's bends.
Inputs = Literal["fitted", "likelier", "other", "plain", "logarithms"]
FEW_SITES = 30  # below which the likelihood may choose the wrong transform of the inputs
MANY_INPUTS = 12  # beyond which some candidates take long and seldom help


class Facts(NamedTuple):
    """What decides where a candidate applies. Each tensor has one flag for each member of a flat batch."""

    n: int
    d: int
    has_levels: bool
    has_fidelity_alone: bool  # whether its levels are the only ones
    has_every_level: Tensor
    has_logarithms: Tensor  # whether some input is positive, and differs from its logarithm
    has_other_warps: bool  # whether the response has any
    keeps_sign: Tensor
    is_untransformed: Tensor  # whether the base is
    is_on_logarithm: Tensor  # whether its response is
    is_noisy: bool  # whether that is certain
    may_be_noisy: Tensor  # whether the base's errors leave room for noise that nobody declared
    derivatives: Tensor  # the number of inputs in which some run has one


@dataclass(frozen=True)
class Candidate:
    """One model.

    Attributes:
        words: What it assumes, for the summary.
        structure: Its trend, kernel and scale.
        applies: Says in which members to try it.
        response: The transform of its response.
        inputs: The transform of its inputs.
        assumes_noise: Whether it has noise, whatever the likelihood says.
        guides: Earlier candidates. The first that applies gives its directions, or else an optimum to try beside
            its own. The base is the guide of any other that needs one.
        builds_on: Earlier candidates. Where all of those that were tried are far behind the best, it is not tried.
        prior: Its weight before the runs are seen, relative to the others'.
        least_sites: With fewer, it is not tried.
    """

    words: str
    structure: Structure
    applies: Callable[[Facts], Tensor | bool]
    response: Response = "likeliest"
    inputs: Inputs = "fitted"
    assumes_noise: bool = False
    guides: tuple[str, ...] = ()
    builds_on: tuple[str, ...] = ()
    prior: float = 1.0
    least_sites: int = TRANSFORMS.least_sites


def _always(facts: Facts) -> bool:
    return True


def _never(facts: Facts) -> bool:
    return False


def _fits_a_plane(facts: Facts) -> Tensor:
    return facts.has_every_level & (facts.n > 2 * facts.d + 2)


def _fits_a_quadratic(facts: Facts) -> bool:
    columns = (facts.d + 1) * (facts.d + 2) / 2
    return not facts.has_levels and facts.d <= 8 and facts.n >= max(FITS.sites_per_parameter * columns, columns + 6)


def _fits_ridges(count: int) -> Callable[[Facts], bool]:
    return lambda facts: count < facts.d and facts.n > FITS.sites_per_parameter * facts.d * min(1 + count, 3)


def _has_few_inputs(facts: Facts) -> bool:
    return 1 < facts.d <= MANY_INPUTS


def _may_be_a_power_law(facts: Facts) -> Tensor:
    return facts.keeps_sign & facts.has_logarithms & facts.has_other_warps & _fits_a_plane(facts)


def _suits_regularizing(facts: Facts) -> Tensor:
    is_small = facts.n <= REGULARIZED.most_sites and facts.d <= REGULARIZED.most_additive_inputs
    return (facts.may_be_noisy | facts.is_noisy) & is_small


def _levels_may_shift(facts: Facts) -> bool:
    return facts.has_fidelity_alone and _fits_ridges(2)(facts)


def _has_gradients(facts: Facts) -> Tensor:
    return facts.derivatives > 0


def _gradients_fit_a_plane(facts: Facts) -> Tensor:
    return _has_gradients(facts) & facts.has_every_level & (facts.n > 2 * (facts.d - facts.derivatives) + 2)


def _gradients_fit_ridges(facts: Facts) -> Tensor:
    return _gradients_fit_a_plane(facts) & (facts.derivatives > 1)


def _gradients_fit_a_power_law(facts: Facts) -> Tensor:
    return _gradients_fit_a_plane(facts) & facts.keeps_sign & facts.has_logarithms & facts.has_other_warps


_AXES = GradientStructure(trend=trends.linear, ridges=3)
_LINEAR = Structure(trend=trends.linear)
_ADDITIVE = Structure(WITH_ADDITIVE, inflation_power=1.0)  # its Gaussian terms have no rough part to fall back on
_RIDGE = Structure(is_rational=True, ridges=1)
_LINEAR_RIDGES = Structure(trend=trends.linear, ridges=2)

# In the order of fitting. A warm start finds its candidates by name, so a new structure needs a new name.
CANDIDATES = {
    "bent": Candidate("smooth, and varying more in some regions than in others", BASE, _always, inputs="likelier"),
    "rival": Candidate(
        "smooth, under the other transform of the positive inputs",
        BASE,
        lambda facts: facts.has_logarithms & (facts.n < FEW_SITES),
        inputs="other",
        least_sites=1,
    ),
    "as_given": Candidate(
        "smooth, with nothing transformed",
        BASE,
        lambda facts: ~facts.is_untransformed,
        response="own",
        inputs="plain",
        prior=WEIGHTS.as_given,
    ),
    "straight": Candidate(
        "smooth, with no input stretched", Structure(is_rational=True), lambda facts: facts.d <= 2, inputs="plain"
    ),
    "smoothed": Candidate(
        "smooth, with some noise",
        SCOUT,
        lambda facts: facts.may_be_noisy & (facts.d <= MANY_INPUTS),
        inputs="likelier",
        assumes_noise=True,
    ),
    "cautious": Candidate(
        "smooth over short distances and partly additive, with some noise",
        RegularizedStructure(),
        _suits_regularizing,
        inputs="plain",
        assumes_noise=True,
        prior=WEIGHTS.regularized,
        least_sites=3,
    ),
    "embedding": Candidate(
        "smooth in the distance between the points, where some inputs count for more",
        EmbeddingStructure(is_rational=True),
        lambda facts: facts.d >= EMBEDDINGS.least_inputs,
        inputs="plain",
        assumes_noise=True,
    ),
    "linear": Candidate("a linear trend with smooth departures", _LINEAR, _fits_a_plane),
    "quadratic": Candidate(
        "a quadratic trend with smooth departures",
        Structure(trend=trends.quadratic),
        _fits_a_quadratic,
        response="own",
        inputs="plain",
    ),
    "power_law": Candidate(
        "a power law with smooth departures",
        _LINEAR,
        _may_be_a_power_law,
        response="logarithm",
        inputs="logarithms",
    ),
    "rough": Candidate("less smooth", Structure(CORRELATIONS["matern52"]), lambda facts: facts.d <= 2),
    "product": Candidate("rough along each input by itself", Structure(CORRELATIONS["matern32_product"]), _always),
    "noisy_additive": Candidate(
        "mostly a sum of one effect for each input, with some noise",
        _ADDITIVE,
        lambda facts: facts.may_be_noisy & _has_few_inputs(facts),
        assumes_noise=True,
    ),
    "additive": Candidate(
        "mostly a sum of one effect for each input",
        _ADDITIVE,
        lambda facts: 1 < facts.d <= 2 * MANY_INPUTS,
        guides=("noisy_additive",),
        builds_on=("noisy_additive",),
    ),
    "second_additive": Candidate(
        "mostly a sum of one effect for each input, under another transform",
        _ADDITIVE,
        lambda facts: facts.has_other_warps and _has_few_inputs(facts),
        response="second",
        inputs="plain",
        guides=("additive",),
        builds_on=("additive",),
    ),
    "rotated_4": Candidate(
        "led by its four steepest directions",
        Structure(rotated=4),
        lambda facts: facts.d > 4,
        response="second",
        guides=("linear",),
        builds_on=("bent", "linear"),
    ),
    "ridge_1": Candidate(
        "led by one weighted sum of the inputs",
        _RIDGE,
        _fits_ridges(1),
        response="own",
        inputs="plain",
        builds_on=("bent", "as_given", "rotated_4"),
    ),
    "product_ridge": Candidate(
        "led by one product of powers of the inputs",
        _RIDGE,
        _fits_ridges(1),
        inputs="logarithms",
        builds_on=("bent", "rotated_4", "ridge_1"),
    ),
    "linear_ridge": Candidate(
        "a linear trend, and a curve in one weighted sum of the inputs",
        Structure(trend=trends.linear, is_rational=True, ridges=1),
        lambda facts: _fits_a_plane(facts) & _fits_ridges(1)(facts),
        builds_on=("linear", "ridge_1", "product_ridge"),
    ),
    "product_ridges": Candidate(
        "a linear trend, and a surface in two products of powers of the inputs",
        _LINEAR_RIDGES,
        lambda facts: _fits_a_plane(facts) & _fits_ridges(2)(facts),
        inputs="logarithms",
        builds_on=("linear", "product_ridge", "linear_ridge"),
    ),
    "power_ridges": Candidate(
        "a power law, times a surface in two products of powers of the inputs",
        _LINEAR_RIDGES,
        lambda facts: _may_be_a_power_law(facts) & ~facts.is_on_logarithm & _fits_ridges(2)(facts),
        response="logarithm",
        inputs="logarithms",
    ),
    "gradients": Candidate(
        "smooth, and following the gradients",
        GradientStructure(is_rational=True, fits_bends=True),
        _has_gradients,
        response="own",
        inputs="plain",
        least_sites=1,
    ),
    "gradients_linear": Candidate(
        "a linear trend with smooth departures, following the gradients",
        GradientStructure(trend=trends.linear),
        _gradients_fit_a_plane,
        inputs="likelier",
        least_sites=1,
    ),
    "gradients_axes": Candidate(
        "led by the directions in which the gradients vary most",
        _AXES,
        _gradients_fit_ridges,
        response="own",
        inputs="plain",
        least_sites=5,
    ),
    "gradients_power_law": Candidate(
        "a power law with smooth departures, following the gradients",
        _AXES,
        _gradients_fit_a_power_law,
        response="logarithm",
        inputs="logarithms",
        least_sites=5,
    ),
    # A coarser simulator often shifts a feature, such as a shock, and a ridge through the level can follow that.
    "ridge_2": Candidate(
        "led by two weighted sums of the inputs", Structure(is_rational=True, ridges=2), _levels_may_shift
    ),
    "rough_ridge": Candidate(
        "less smooth, and led by two weighted sums of the inputs",
        Structure(CORRELATIONS["matern52"], ridges=2),
        _levels_may_shift,
    ),
    # These two are tried beside "embedding", where there are too many inputs for any other.
    "embedding_second": Candidate(
        "smooth in the distance between the points, under another transform",
        EmbeddingStructure(is_rational=True),
        _never,
        response="second",
        inputs="plain",
        assumes_noise=True,
    ),
    "embedding_shared": Candidate(
        "smooth in the distance between the points",
        EmbeddingStructure(spread=0.0),
        _never,
        response="own",
        inputs="plain",
        assumes_noise=True,
        prior=WEIGHTS.shared,
    ),
}
