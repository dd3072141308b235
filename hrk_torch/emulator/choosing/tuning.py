"""The statistical constants of an `Emulator`, in one record for each stage. `core.tuning` explains the marks."""

from typing import NamedTuple


class TransformChoice(NamedTuple):
    """Choosing the transforms of the response and the inputs."""

    # Derived: Akaike's price, in deviance, of transforming the response.
    price: float = 2.0
    # By judgement: with fewer sites, the runs can tell no transform or structure from another.
    least_sites: int = 8
    # Tuned on the real tables: alternations between a kernel and the transform that suits it.
    rounds: int = 4
    # Tuned on made-up cases: what a tail beyond the runs may add to the mean, over their mean absolute deviation.
    overshoot: float = 0.25
    # By judgement: an input whose ends are within 35% of each other is much the same as its logarithm.
    slight_bend: float = 0.3
    # Tuned on the population: in mean gaps between the runs, the least distance to the pole of a logarithm that
    # further bends may follow. Closer, it sets the lowest run apart from all others, and so hides that run's error.
    pole_gaps: float = 4.0


class Fits(NamedTuple):
    """Fitting the candidates."""

    # Tuned on the real tables: a sevenfold change of slope. It is less than HRK's, since logarithms are tried first.
    bend_limit: float = 1.5
    # Tuned on the real tables: the strength at which a bend that is taken over counts as a parameter.
    bent_from: float = 0.15
    # Tuned on the real tables: the power of the factor for fitted parameters that a candidate has by itself, and
    # that which it must reach together with the candidates' disagreement.
    inflation_power: float = 0.5
    mixed_inflation_power: float = 0.75
    # Tuned on the real tables: the share of its d - 1 parameters that a direction from gradients costs.
    direction_in_variance: float = 0.25
    direction_in_score: float = 0.75
    # Tuned on the tables with gradients: the parameters that a principal axis of observed gradients costs.
    axis_in_score: float = 0.5
    # Tuned on the real tables, and confirmed on further splits: the share of Akaike's penalty that applies, since
    # left-out errors already show some of what parameters overfit.
    penalty: float = 0.85
    # By judgement: the parameters of a chosen transform of the response, which are its power and its pole.
    warp_in_score: float = 2.0
    # Tuned on the real tables: the sites for each parameter that a ridge or a quadratic trend needs.
    sites_per_parameter: float = 1.5
    # By judgement: left-out errors below this share of the response's sd rule out any noise that would matter.
    noise_ruled_out: float = 0.02


class Weights(NamedTuple):
    """Mixing them."""

    # Tuned on the real tables and the population. The likelihood's own would be n, and would pick one candidate.
    sharpness: float = 5.0
    # By judgement: the prior weight of the one smooth candidate with nothing transformed. Several others share
    # the chosen transforms and are nearly the same fit, so that they would outvote it.
    as_given: float = 3.0
    # By judgement: that of the one candidate under informative priors, for the same reason.
    regularized: float = 3.0
    # Tuned on the tables of features: that of one shared lengthscale, which the penalty on parameters flatters.
    shared: float = 0.25
    # Tuned on the real tables: smaller weights, and further candidates, add time and no accuracy.
    least: float = 0.02
    most_candidates: int = 8
    # By judgement, and checked on the real tables and the population: so far behind the best score, a candidate has a
    # twelfth of its weight, and those that build on it are not tried.
    behind: float = 0.5
    # Set by time: with more sites, the choices are made on this many, and the best few are fitted to all.
    choose_on: int = 500
    most_refitted: int = 3
    # By judgement: in standard deviations of the response, how far the delta method may stretch an interval.
    most_overshoot: float = 4.0
    # By judgement: a warm start makes the choices again once the sites have grown by this factor, or a cold fit
    # scores better by this logarithm.
    growth: float = 1.2
    beaten_by: float = 0.1


class Basis(NamedTuple):
    """Curves and fields. All are tuned on the two real tables of curves."""

    most_components: int = 32
    # The variance that the basis may leave out, over that of its components' errors.
    left_out: float = 0.2
    # The share of its variance that a component's errors must stay under.
    predictable: float = 0.8
    # By which a rival's errors must be smaller, to displace a simpler or quicker way.
    margin: float = 1.2


class RareLevels(NamedTuple):
    """A category's levels that have few runs. All are by judgement, and checked on made-up cases."""

    # The variance of its departure from the others, over the response's: that of two unrelated responses.
    variance: float = 2.0
    # Any level whose left-out errors have this mean square, in standard deviations, departs by this many times those
    # errors' own. Between its runs the departure has only a part of that variance.
    overconfident: float = 3.0
    of_errors: float = 3.0
    # The departure's lengthscale, over the diagonal of the runs' box.
    lengthscale: float = 0.5


class Fidelities(NamedTuple):
    """Cheaper runs."""

    # Tuned on the tables of fidelities, and confirmed on further splits: the number of runs of the last level at which
    # their score counts as much as that of all the runs.
    lean: float = 8.0
    # By judgement: the intervals' own claim counts as so many runs of the last level, against what those show.
    trust: float = 4.0
    # By judgement: with fewer sites at the last level or at another, that other is not set aside.
    least_sites: int = 5
    # Tuned on the same tables, with their cheap runs and with made-up ones. Chance can move the left-out CRPS of a few
    # runs by about this factor. So a level may raise it so far if its correlation with the last is certain, at this
    # p-value. It must lower it if that is likely, and otherwise lower it by the whole factor.
    tolerated: float = 2.0
    certain: float = 0.005
    likely: float = 0.1
    # By judgement: the left-out error, over the response's sd, of runs that are mere noise.
    unpredictable: float = 0.9
    # Derived: Akaike's price, in deviance, of a level's size and shift. By judgement: alternations with the kernel.
    size_price: float = 4.0
    size_rounds: int = 2
    # Set by time: the outputs of a curve that are asked.
    most_outputs: int = 5


class LatentFits(NamedTuple):
    """Outputs that are yes or no, counts, or skewed. Tuned on the tables of stochastic simulators, unless marked."""

    # The share of a difference in left-out deviance that counts in the log weights. The likelihood's own is a half.
    sharpness: float = 0.06
    # The share of the way by which each run's variance is drawn to the usual one, for fitting and for weighing.
    evenness: float = 0.3
    # By judgement: the log prior odds of the logarithmic link, where the variance goes as the square of the mean.
    multiplicative: float = 1.5
    # The least weight, over the greatest.
    least: float = 0.1
    # By judgement: the sites that a flexible fit needs for each input, and a quadratic trend for each column.
    sites_per_slope: float = 5.0
    # The mean below which the softplus link turns into a logarithm, over the mean of all the runs.
    knee: float = 0.3
    # What the variance function adds to a mean, over the same.
    offset: float = 0.03
    # How near in rank another run's predicted mean must be, for its residual to count, among 300 runs.
    bandwidth: float = 0.15
    # By judgement: a gamma, normal or negative binomial distribution counts as so many runs beside those residuals.
    prior_runs: float = 15.0
    # Derived: Lilliefors's distance from a normal distribution, times the root of the runs, at a p-value of 0.001.
    not_normal: float = 1.2
    # By judgement: the bias that a curved transform may give the mean, in the mean's own standard deviations.
    bias: float = 0.25
    # By judgement: scatter is uneven if the deciles of its size differ by this factor, and matters from this share of
    # the variance.
    uneven: float = 1.3
    scattered: float = 0.1


class Outliers(NamedTuple):
    """Runs that the others contradict. All are tuned on the population, with and without a run multiplied by ten."""

    # A run is tried if its left-out error is this many times the usual one, and this share of all the squared errors.
    nominated: float
    share: float
    # It is let go if one quick fit to the others misses it by fewer standard deviations than this.
    worth_a_trial: float
    # It is contradicted if a fit that also chooses the transforms without it misses it by this many.
    distance: float
    # Unless the whole model's left-out error is below this share of that miss.
    explained: float = 0.6
    # The least number of runs, and how many there must be for each that is tried at once.
    least_runs: int = 12
    runs_for_each: int = 8


NAMED = Outliers(nominated=4.0, share=0.25, worth_a_trial=4.5, distance=12.0)
SET_ASIDE = Outliers(nominated=3.0, share=0.0, worth_a_trial=2.0, distance=6.0)
TRANSFORMS = TransformChoice()
FITS = Fits()
WEIGHTS = Weights()
BASIS = Basis()
RARE_LEVELS = RareLevels()
FIDELITIES = Fidelities()
LATENT = LatentFits()
