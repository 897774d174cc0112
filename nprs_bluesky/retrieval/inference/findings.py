"""What a solution says about the instrument: its parameters, its findings in words, and its curves."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtrc, ndtri

from ...arrays import Array
from ..forward.binning import OWN
from ..forward.chain import ALONG_VELOCITY, Stage
from ..instrument.term import Finding, Measured, Term, advice_past
from .single_bins import TYPICAL_SCATTER_NS
from .solution import Solution
from .time_zero import time_zero_of

#: An effect is reported from this many standard deviations on. Of some fifty terms, chance then gives one in 300 scans.
SIGNIFICANT = 4.0
#: A term that cannot be negative stands in for something else if it is, by this many standard deviations.
_IMPOSSIBLE = 6.0


@dataclass
class Findings:
    """`parameters` as in `Spectrum`, the names of the `lasting` ones, and each finding with its significance.

    `impossible` names the parameters that have taken values which no instrument can have.
    """

    parameters: dict[str, tuple[float, float]] = field(default_factory=dict)
    lasting: list[str] = field(default_factory=list)
    found: list[tuple[float, Finding]] = field(default_factory=list)
    impossible: list[str] = field(default_factory=list)

    def by_significance(self) -> list[Finding]:
        """The findings, the most significant first."""
        return [finding for _, finding in sorted(self.found, key=lambda pair: -pair[0])]


def _in_sigmas(chi_squared: float, freedom: int) -> float:
    chance = chdtrc(freedom, chi_squared)
    return float(-ndtri(chance / 2) if chance > 1e-300 else np.sqrt(chi_squared))


def _measured(solution: Solution, term: Term, covariance: Array) -> Measured:
    """A term's values under a prior that is no narrower than its typical one, so that a small flaw is not shrunk."""
    instrument, prior = solution.data.instrument, solution.posterior.prior
    block = instrument.blocks[term]
    values, covariance = solution.estimate.instrument[block], covariance[block, block]
    variance, typical = prior.instrument[block], instrument.typical[block] ** 2
    if not term.adaptive or not (0 < variance[0] < typical[0]):
        return Measured(values, covariance)
    mean = prior.instrument_mean[block]
    precision = np.linalg.inv(covariance)
    widened = np.linalg.inv(precision + np.diag(1 / typical - 1 / variance))
    return Measured(mean + widened @ precision @ (values - mean), widened)


def _instrument_covariance(solution: Solution) -> Array:
    """Of all of the instrument's parameters; zero for those that are held."""
    free, slots = solution.posterior.free, solution.posterior.instrument_slots
    covariance = np.zeros((len(free), len(free)))
    covariance[np.ix_(free, free)] = solution.covariance[np.ix_(slots, slots)]
    return covariance


def _late_noise_share(solution: Solution) -> float:
    """The share of the counts that the late response takes by fitting noise, and so takes from the flat background.

    It is of second order in the late terms, which the covariance leaves out. Of their χ² against zero, noise gives one
    for each term that the counts determine.
    """
    posterior, slots = solution.posterior, solution.posterior.late_slots.ravel()
    if not len(slots):
        return 0.0
    late, precision = solution.x[slots], posterior.precision[slots]
    covariance = solution.covariance[np.ix_(slots, slots)]
    chi_squared = late @ np.linalg.solve(covariance, late) - precision @ late**2
    determined = len(slots) - precision @ covariance.diagonal()
    without = solution.x.copy()
    without[slots] = 0
    totals = [one[0].counts.sum(dtype=float) for one in (solution.predictions, posterior.predictions(without))]
    return float((1 - totals[1] / totals[0]) * determined / max(chi_squared, determined, 1))


def findings(solution: Solution) -> Findings:
    """Each term's values and, if they are significant, its finding."""
    result, covariance = Findings(), _instrument_covariance(solution)
    for term in solution.data.instrument.blocks:
        measured = _measured(solution, term, covariance)
        errors = np.sqrt(measured.covariance.diagonal())
        fitted = errors > 0
        if not fitted.any():
            continue
        values = measured.values[fitted] - term.as_declared
        chi_squared = float(values @ np.linalg.solve(measured.covariance[fitted][:, fitted], values))
        sigmas = _in_sigmas(chi_squared, len(values))
        if sigmas > SIGNIFICANT and (finding := term.finding(replace(measured, time_zero=time_zero_of(solution)))):
            result.found.append((sigmas, finding))
        for parameter, value, error in zip(term.parameters, measured.values.tolist(), errors.tolist(), strict=True):
            if parameter.name and (term.always_listed or sigmas > SIGNIFICANT / 2):
                result.parameters[parameter.name] = (
                    parameter.declared + parameter.unit * value,
                    abs(parameter.unit) * error,
                )
                result.lasting += [parameter.name] * term.lasting
        if term.never_negative and term.shows_misfit:
            total, error = measured.sum()
            if total < -max(_IMPOSSIBLE * error, term.parameters[0].typical / 2):
                result.impossible.append(term.parameters[0].name)
    if "background_fraction" in result.parameters:
        value, error = result.parameters["background_fraction"]
        result.parameters["background_fraction"] = value, float(np.hypot(error, _late_noise_share(solution)))
    result.found += _uneven_bins(solution)
    return result


def _uneven_bins(solution: Solution) -> list[tuple[float, Finding]]:
    """The scatter of the gains. It is significant where it adds clearly to the Poisson noise of the bins' sums."""
    scatters, likelihood = solution.posterior.prior.gain_scatter, solution.posterior.likelihoods[0]
    if scatters is None:
        return []
    axes, durations = likelihood.counts.binning.axes, likelihood.bins.times.durations
    scatter = float(scatters[0].min())
    variances = scatter / durations
    share = variances / (variances + 1 / likelihood.observed_by_delay)
    relative_error = np.sqrt(2 / (share @ share))
    if 1 / relative_error < SIGNIFICANT:
        return []
    rms = np.sqrt(scatter / np.median(axes.durations))
    over_typical = np.sqrt(scatter * solution.geometry.lifetime_ns / TYPICAL_SCATTER_NS)
    text = f"time bins uneven by {100 * rms:.2g} ± {50 * rms * relative_error:.1g}% RMS"
    return [(1 / relative_error, Finding(text, advice_past(3.0, over_typical, "calibrate the digitizer's bins")))]


def instrument_curves(solution: Solution) -> dict[str, Array]:
    """Each stage along velocity or delay, as rows of (channel or delay in ns, value, standard error)."""
    binning, designs = solution.data.model.binning(0, OWN)
    geometry, covariance = solution.geometry, _instrument_covariance(solution)
    free, order = solution.posterior.free, np.argsort(binning.channels.members)
    channels, delays_ns = binning.channels.members[order], binning.time_bins.centers * geometry.lifetime_ns
    curves = {}
    for name, stage, unit in (
        ("velocity_error_mm_s", Stage.VELOCITY, geometry.setup.isotope.linewidth_mm_s),
        ("log_flux", Stage.FLUX, 1.0),
        ("log_efficiency", Stage.EFFICIENCY, 1.0),
        ("background", Stage.BACKGROUND, 1.0),
    ):
        fitted = free[designs[stage].places]
        places, matrix = designs[stage].places[fitted], unit * designs[stage].matrix[:, fitted]
        variance = np.einsum("ip,ip->i", matrix @ covariance[np.ix_(places, places)], matrix)
        rows = np.array([matrix @ solution.estimate.instrument[places], np.sqrt(np.maximum(variance, 0))])
        if len(places):
            curves[name] = np.vstack([channels, rows[:, order]] if stage in ALONG_VELOCITY else [delays_ns, rows])
    return curves
