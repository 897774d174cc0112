"""What is wrong with a fit. A cause is named only if allowing for it explains the counts far better."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...counting.time_spectrum import runs
from ...data.goodness import MISFIT_LIMIT, worst_misfit_sigma
from ...errors import NPRSError
from ...experiment.setup import Setup
from ..forward.geometry import Geometry
from ..threads import Map
from .findings import findings
from .model import Data, Model
from .posterior import Estimate
from .response_prior import late_variance
from .solution import Solution
from .stages import coarse_fit, fit_from, initial_estimate, refit, search
from .starts import Start, flat_start, from_response, spectral_start
from .time_zero import time_zero_of

logger = logging.getLogger(__name__)

#: A cause is named if its trial leaves a good fit with a margin, or under this share of the misfit.
_GOOD_TRIAL, _LEFT_SHARE = MISFIT_LIMIT - 1.5, 0.05
#: A coarse trial is worth refining if it leaves under this share of the loss that noise does not explain.
_PROMISING = 0.5
#: The band for lines beyond the scan, over the usual one, and the most terms that it may have.
_WIDER_BAND, _MOST_WIDE_TERMS = 2.5, 128
#: A late response is suspect if it has this many times the power that the window suggests. A second mode is then taken
#: as proved by this much log evidence. Mixtures of α-Fe and a doublet gain over 200, and alloys with a revival lose.
_SUSPECT_LATE_POWER, _PROOF = 2.0, 100.0
SECOND_MODE = (
    "Two responses add up as intensities: the sample gives a second polarization, differs across the beam, or "
    "changed during the scan. For the first, set modes = 2 in [fit]; for the last, reprocess time slices."
)
_UNEXPLAINED = (
    "No single change to the model explains it. Look at the residuals, and check the isotope, bunch_period_ns, the "
    "drive's waveform and the order of its channels."
)


def _remodelled(data: Data, setup: Setup, widen: float) -> Data | None:
    """The same counts under another set-up or band, unless that is refused."""
    old = data.geometry
    try:
        geometry = Geometry(data.histograms[0], setup, old.pulse, widen, old.double)
        return Data(Model(geometry, data.histograms), data.histograms)
    except NPRSError:
        return None


def refit_with_wider_band(solution: Solution, parallel: Map) -> Solution | None:
    """The fit with room for lines beyond the scan, if that is within the limits of size and looks promising."""
    old, window = solution.geometry, solution.estimate.window[0]
    if old.widen > 1 or _WIDER_BAND * len(old.exponents) > 1.3 * _MOST_WIDE_TERMS:
        return None
    data = _remodelled(solution.data, old.setup, _WIDER_BAND * old.band / old.scanned)
    if data is None or len(data.geometry.exponents) > _MOST_WIDE_TERMS:
        return None
    starts = [from_response(data.geometry, lambda at: old.window_transform(at) @ window), flat_start(data.geometry)]
    return fit_from(data, search(data, starts, data.instrument.mean, parallel), parallel)


def _mends(solution: Solution, misfit: float) -> bool:
    return misfit < max(_GOOD_TRIAL, _LEFT_SHARE * solution.misfit)


def _with_options(solution: Solution, **options: object) -> Data | None:
    """The solution's counts under other options, unless they change nothing or are refused."""
    geometry = solution.geometry
    setup = replace(geometry.setup, fit=replace(geometry.setup.fit, **options))  # type: ignore[arg-type]
    return None if setup == geometry.setup else _remodelled(solution.data, setup, geometry.widen)


def _trial(solution: Solution, data: Data, start: Estimate, parallel: Map) -> Solution | None:
    """The fit of `data` from `start`, if it mends the misfit."""
    trial = coarse_fit(data, start, parallel)
    for _ in range(2):
        logger.debug("a trial leaves %.1f of %.1f σ", trial.misfit, solution.misfit)
        if _mends(solution, trial.misfit) or trial.excess > _PROMISING * solution.excess:
            break
        trial = refit(data, trial, parallel, new_fisher=True)
    return trial if _mends(solution, trial.misfit) else None


def _wrong_exposures(solution: Solution, parallel: Map) -> str | None:
    likelihood = solution.posterior.likelihoods[0]
    counts, expected = likelihood.counts.values, np.maximum(likelihood.expected(solution.predictions[0]), 0)
    found, wanted = counts.sum(axis=1, dtype=float), expected.sum(axis=1, dtype=float) + 1e-9
    if not _mends(solution, worst_misfit_sigma(counts, expected * (found / wanted)[:, None], solution.fitted_unknowns)):
        return None
    odd = likelihood.counts.binning.channels.spread(np.abs(found - wanted) > MISFIT_LIMIT * np.sqrt(wanted)) > 0
    places = [str(start) if stop == start + 1 else f"{start} to {stop - 1}" for start, stop in runs(odd)]
    where = f", in or near channel {', '.join(places)}" if 0 < len(places) <= 6 else ""
    return f"The channels' exposures are not as given{where}. Give each channel's exposure_s, or 0 to leave it out."


def _undeclared_flaws(solution: Solution, parallel: Map) -> str | None:
    """The trial is a cold solve, since a large flaw leaves the bad fit's response far from the true one."""
    if (data := _with_options(solution, self_calibrate=True)) is None:
        return None
    starts = [spectral_start(data), flat_start(data.geometry)]
    trial = fit_from(data, search(data, starts, data.instrument.mean, parallel), parallel)
    if not _mends(solution, trial.misfit):
        return None
    found = "; ".join(one.text for one in findings(trial).by_significance()[:3]) or "many small flaws"
    return f"The instrument is not as declared: {found}. Set self_calibrate = true in [fit]."


def _other_analyzer(solution: Solution, parallel: Map) -> str | None:
    """The trial keeps the bad fit's instrument, whose terms have already taken the analyzer a part of the way."""
    if (data := _with_options(solution, free_analyzer=True, self_calibrate=True)) is None:
        return None
    instrument = data.instrument.values_from(solution.data.instrument, solution.estimate.instrument)
    start = initial_estimate(data, Start(solution.estimate.window), instrument)
    text = "The analyzer is not the declared single line. Declare it as a table, or set free_analyzer = true in [fit]."
    return text if _trial(solution, data, start, parallel) else None


def _two_mode_start(solution: Solution, data: Data, parallel: Map) -> Estimate:
    """It has the declared instrument, since the terms of the `solution` stand in for the second mode."""
    return search(data, [Start(solution.estimate.window, time_zero_of(solution))], data.instrument.mean, parallel)


def _second_mode(solution: Solution, parallel: Map) -> str | None:
    if (data := _with_options(solution, modes=2, self_calibrate=True)) is None:
        return None
    return SECOND_MODE if _trial(solution, data, _two_mode_start(solution, data, parallel), parallel) else None


def hides_second_mode(solution: Solution, parallel: Map) -> bool:
    """Whether a fit is good only because its late response, which also adds as an intensity, imitates a second mode."""
    estimate = solution.estimate
    late_power, expected = (np.abs(estimate.late) ** 2).sum(), late_variance(solution.geometry, estimate.window).sum()
    if late_power <= _SUSPECT_LATE_POWER * expected or (data := _with_options(solution, modes=2)) is None:
        return False
    try:
        rival = fit_from(data, _two_mode_start(solution, data, parallel), parallel)
    except np.linalg.LinAlgError:
        logger.debug("the trial of a second mode diverged", exc_info=True)
        return False
    gain = solution.evidence_cost() - rival.evidence_cost()
    logger.debug("a second mode gains %.1f of log evidence", gain)
    return gain > _PROOF


Suspect = Callable[[Solution, Map], str | None]
#: From the fewest unknowns to the most, since a freer model can stand in for a simpler one. Those of one row are tried
#: side by side.
_SUSPECTS: tuple[tuple[Suspect, ...], ...] = (
    (_wrong_exposures,),
    (_undeclared_flaws,),
    (_other_analyzer, _second_mode),
)


def _tried(suspect: Suspect, solution: Solution, parallel: Map) -> str | None:
    try:
        return suspect(solution, parallel)
    except np.linalg.LinAlgError:
        logger.debug("a trial diverged, so its cause is not named", exc_info=True)
        return None


def diagnose(solution: Solution, widened: Solution | None, parallel: Map) -> str:
    """The cause of a bad fit and its cure, or that none was found. `widened` is the fit with a wider band, if any."""
    if widened is not None and _mends(solution, widened.misfit):
        return "The sample has lines beyond the scan range: widen the scan."
    for suspects in _SUSPECTS:
        outer, inner = (parallel, map) if len(suspects) > 1 else (map, parallel)
        if cause := next(filter(None, outer(partial(_tried, solution=solution, parallel=inner), suspects)), None):
            return cause
    return _UNEXPLAINED
