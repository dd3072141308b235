"""The statistical constants of a fit, in one record for each stage.

Each is marked. *Derived* ones follow from theory. *Tuned* ones were chosen on the cases named, all of which are in
`docs/benchmarks.md`, so that a gain must be confirmed on others. Those *by judgement* were set once, and not compared.
Constants that only trade memory for time, or guard against rounding, stay beside their code.
"""

from typing import NamedTuple


class Priors(NamedTuple):
    """Penalties on the deviance. All are tuned on the test functions and the real tables."""

    # The standard deviations of a log lengthscale below and above its usual value, which is `sqrt(d) / 2` ranges.
    lengthscale_below: float = 1.0
    lengthscale_above: float = 3.0
    # The same for a network's features, about their mean. Tuned on the digits and the spots.
    feature_lengthscales: float = 0.1
    # Of `-log(Matern share)`: a pure Gaussian kernel is overconfident.
    blend: float = 0.5
    # Of a bend's absolute strength.
    bend: float = 2.5
    # The length of a ridge's direction: about one over a usual lengthscale.
    ridge_length: float = 1.5
    # Of `log g`, for exact runs.
    roughness: float = 2.0
    # With noise: of HRK's squared weights, relative to the intercept, at a shrinkage of 1.
    weights: float = 0.1


class Searching(NamedTuple):
    """The search for a kernel. All are tuned on the test functions, for time at no loss of accuracy."""

    # Isotropic starts, in units of the design's spacing.
    scan: tuple[float, ...] = (3.0, 9.0, 1.0)
    # With more sites than this, a fit to a third of them gives the start.
    subset_from: int = 240
    # Times the tolerance: the least gain that is worth a step of a rough search, or a whole new one.
    loose: float = 4.0


class NoiseFinding(NamedTuple):
    """Whether there is noise, and whether it varies."""

    # Derived: Akaike's price of one parameter, in deviance. Noise must gain it, and varying noise again.
    evidence: float = 2.0
    # Tuned on the test functions with noise added: the ratio at which a search for noise begins.
    first_ratio: float = 1e-3
    # Tuned on hetGP's data sets: alternations between varying noise and the signal.
    rounds: int = 5


class Intervals(NamedTuple):
    """Raising the variance."""

    # By judgement: the least curvature of a prior. A parameter known no better than to within 4 is not known.
    flat: float = 0.1
    # Tuned on made-up replicates of a kinked response: the gain in left-out deviance that doubles the variance.
    least_gain: float = 0.25
    # The rest are tuned on made-up sweeps. The sites that make a level, and the levels of each input that are tried.
    least_level: int = 5
    most_levels: int = 5
    # The share of the sites that the levels of an input must hold between them.
    least_swept: float = 0.02
    # Times by which leaving out a level must raise the variance over leaving out one site.
    sweep_from: float = 30.0
    # The usual left-out error, over the response's sd, below which the lines are densely run.
    dense_from: float = 0.005


class Suspects(NamedTuple):
    """Runs that a named model's others contradict. All are tuned on made-up mistakes, for no false alarm."""

    most: int = 3
    sites_for_each: int = 15
    # The share of the misfit that one suspect must hold, and all together, before the others are fitted without them.
    own_share: float = 0.1
    share: float = 0.6
    # In that fit: how many standard deviations they are off, and how far the others' errors fall.
    distance: float = 30.0
    improvement: float = 5.0


class Gradients(NamedTuple):
    """Runs with gradients."""

    # Set by time: the most derivatives in a posterior; and the most rows in a search, and sites among them.
    most_rows: int = 1_600
    searched_rows: int = 620
    searched_sites: int = 200
    # Tuned on the ONERA wing: where not all directions fit, the share of a site's that are the leading ones.
    leading: float = 0.7
    # By judgement: the standard deviations of the priors on the kernel's log steepness, and on the power of each
    # derivative's spread to which its input's steepness is proportional.
    steepness_sd: float = 3.0
    power_sd: float = 0.5
    # Tuned on the tables with gradients: d times the same for one input's log steepness beyond that.
    own_sd: float = 2.0
    # By judgement: the same for an input that has no derivatives, about what the values suggest.
    unknown_sd: float = 1.5
    # By judgement: a derivative errs as if its variance were at least this share of the largest.
    floor: float = 1e-3
    # Tuned on test functions: the penalty on the logarithm of each error's variance. Many gradients are exact.
    error_cost: float = 0.3
    # Tuned on the population, with and without mistakes. An input is tried without its derivatives if the trapezoid
    # rule's squared errors then fall by this factor, at this significance. It is dropped if left-out errors fall too.
    trapezoid_gain: float = 1.5
    significance: float = 0.01
    confirmed_by: float = 1.15
    # The same if they are so many times too large or too small for that rule, or for a fit to the values whose own
    # derivatives are at least this many standard deviations long.
    least_clarity: float = 0.7
    wrong_by: float = 2.5
    # By judgement: with so many sites for each input, all are dropped if they raise left-out errors by this factor.
    sites_to_judge: int = 4
    harm: float = 1.5


PRIORS = Priors()
SEARCHING = Searching()
NOISE = NoiseFinding()
INTERVALS = Intervals()
SUSPECTS = Suspects()
GRADIENTS = Gradients()
