"""Choose the fewest lines that explain what was measured inside the time window."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import hankel
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

from ...arrays import Array
from .line_fit import LineFit, Measurement
from .line_search import MAX_LINES, improve, prune
from .lines import NATURAL, Absorber, Exponentials, GaussianAbsorber, exponents

# `benchmarks/random_samples.py` guards all these numbers.
#: A comb is smoothed over this many teeth before its hills are counted, and a hill must hold this share of it.
_SMOOTHING, _LEAST_HILL = 1.0, 0.02
#: An absorber is given up if it leaves more than these shares of the χ² of no lines, as it does for a cavity.
_NEAR_START, _NEAR_POLISHED, _NEAR_IMPROVED = 0.7, 0.2, 0.01
#: The steps of a live update's line fit, and of a scan's first one.
_QUICK_STEPS, _GLANCE_STEPS = 4, 8
#: An absorber is taken at once if its unknowns cost less than this many times the measured values.
_FEW_LINES = 1.2
#: The fine comb's teeth lie this many radians apart at the window's end. It reaches this many teeth, and this many
#: rates, past each line, and is refitted until a round changes χ² by less than the share.
_FINE_STEP, _FINE_TEETH, _FINE_RATES, _FINE_ROUNDS, _FINE_CHANGE = 0.3, 12, 4, 5, 0.05
#: The pencil samples ``r(t)`` every so many radians of the band's edge, a little within Nyquist's limit of π.
_PENCIL_STEP = 2.5
#: Factors on each model's cost. A less specific model must fit clearly better.
_HANDICAPS = {Absorber: 1.0, GaussianAbsorber: 1.05, Exponentials: 1.15}


def _comb(measurement: Measurement, moved: bool) -> tuple[Array, Array, float]:
    """An absorber's constants and its strengths at `Window.positions`, and the χ² of no lines at all.

    They follow from ``t r = R * (t log R)`` with the measured ``r``, which is linear in the strengths.
    """
    window = measurement.window
    values = window.sample @ measurement.x
    constants = values[:1].copy()
    if moved:  # at rest, r starts out opposite to R∞
        onset = np.exp(-window.times * window.geometry.scanned / 5) * np.gradient(window.times) @ values[1:]
        values[0] = -abs(values[0]) * np.exp(1j * np.angle(onset))
        constants = np.r_[values[0], constants - values[0]]
    design = measurement.weigh_delayed(-window.absorber.convolve(values, window.waves, 1) / window.times[:, None])
    target = measurement.weigh_delayed(values[1:, None])[:, 0]
    return constants, _nonnegative(design, target), float(target @ target)


def _hills(strengths: Array, positions: Array) -> Array:
    """The area, mean and standard deviation of each hill of a comb's `strengths`, as rows."""
    smooth = gaussian_filter1d(strengths, _SMOOTHING)
    valleys = 1 + np.flatnonzero((smooth[1:-1] <= smooth[:-2]) & (smooth[1:-1] < smooth[2:]))
    hills = []
    for weights, places in zip(np.split(strengths, valleys), np.split(positions, valleys), strict=True):
        if weights.sum() > _LEAST_HILL * strengths.sum():
            mean = np.average(places, weights=weights)
            hills.append([weights.sum(), mean, np.sqrt(np.average((places - mean) ** 2, weights=weights))])
    return np.array(sorted(hills)[-MAX_LINES:]).reshape(-1, 3)


def _from_hills(measurement: Measurement, model: Absorber, constants: Array, strengths: Array) -> LineFit:
    """The `model` with a line for each hill of a comb's `strengths`."""
    window = measurement.window
    areas, means, spreads = _hills(strengths, window.positions).T
    # A natural line between two teeth is shared among them, which is no spread.
    spreads = np.sqrt(np.maximum(spreads**2 - np.diff(window.positions)[0] ** 2 / 4, 0))
    excess_rates = spreads**2 * window.times[-1] / 2 if model is window.gaussians else spreads / 2
    return measurement.at(model, constants, np.c_[areas, means, np.minimum(NATURAL + excess_rates, model.fastest)])


def _absorber(measurement: Measurement, moved: bool) -> LineFit | None:
    """The better of an absorber with Lorentzian lines and one with Gaussian spreads, unless neither comes near."""
    window, freedom = measurement.window, measurement.freedom
    constants, strengths, signal = _comb(measurement, moved)

    def polished(model: Absorber) -> LineFit:
        start = _from_hills(measurement, model, constants, strengths)
        return measurement.polish(start) if start.chi2 < _NEAR_START * signal + 2 * freedom else start

    fits = [polished(window.absorber)]
    natural = (fits[0].lines[:, 2] < NATURAL + 3 * fits[0].errors[:, 2]).all()
    if not (natural and measurement.explained_by(fits[0])):
        fits.append(polished(window.gaussians))
    improved = []
    for fit in sorted(fits, key=_weighted_cost):
        if fit.chi2 < _NEAR_POLISHED * signal + 2 * freedom:
            improved.append(improve(measurement, fit))
            if measurement.explained_by(improved[-1]):
                return improved[-1]
    for fit in list(improved):
        if fit.model is window.absorber and len(fit.lines) and fit.chi2 < _NEAR_IMPROVED * signal + 5 * freedom:
            improved.append(_resolved(measurement, fit))
    return min(improved, key=_weighted_cost, default=None)


def _at_rest_if_cheaper(measurement: Measurement, fit: LineFit) -> LineFit:
    """A moved absorber is also just another start, and so may be found for a sample that never moved."""
    if len(fit.constants) == 1:
        return fit
    at_rest = measurement.polish(measurement.at(fit.model, fit.constants.sum(keepdims=True), fit.lines))
    return min(fit, at_rest, key=lambda one: one.cost)


def _weighted_cost(fit: LineFit) -> float:
    """The cost, with a handicap for the less specific models."""
    return fit.cost * _HANDICAPS[type(fit.model)]


def _merged(lines: Array, apart: float) -> Array:
    """`lines` with those that are less than `apart` from their neighbour merged."""
    lines = lines[lines[:, 0] > 0]
    lines = lines[np.argsort(lines[:, 1])]
    groups = np.split(lines, np.flatnonzero(np.diff(lines[:, 1]) > apart) + 1) if len(lines) else []
    merged = [[group[:, 0].sum(), *np.average(group[:, 1:], axis=0, weights=group[:, 0])] for group in groups]
    return np.array(sorted(merged)[-MAX_LINES:]).reshape(-1, 3)


def _resolved(measurement: Measurement, fit: LineFit) -> LineFit:
    """Refit with a fine comb of lines around those of `fit`, which finds close doublets and distributions."""
    window, model = measurement.window, measurement.window.absorber
    step = _FINE_STEP / window.geometry.end
    comb = np.arange(-window.geometry.band, window.geometry.band, step)
    reach = _FINE_TEETH * step + _FINE_RATES * fit.lines[:, 2]
    comb = comb[(np.abs(comb[:, None] - fit.lines[:, 1]) < reach).any(axis=1)]
    lines = np.vstack([fit.lines, np.c_[0 * comb, comb, np.full(len(comb), NATURAL)]])
    waves, first = np.exp(-np.outer(window.times, exponents(lines))), 2 * len(fit.constants)
    for _ in range(_FINE_ROUNDS):
        design = measurement.weigh_delayed(-model.convolve(np.r_[fit.constants[0], fit.values[1:]], waves))
        target, free = fit.residual + design @ lines[:, 0], np.linalg.pinv(fit.design[:, :first])
        remove = np.eye(len(target)) - fit.design[:, :first] @ free
        lines[:, 0] = _nonnegative(remove @ design, remove @ target)
        constants = fit.constants + (free @ (target - design @ lines[:, 0])).view(complex)
        before, fit = fit.chi2, measurement.at(model, constants, lines[lines[:, 0] > 0])
        if abs(before - fit.chi2) < _FINE_CHANGE * fit.chi2:
            break
    narrow = fit.lines[:, 2] == NATURAL
    merged = _merged(fit.lines[narrow], 1.5 * step)
    start = measurement.at(model, fit.constants, np.vstack([fit.lines[~narrow], merged]))
    return prune(measurement, measurement.polish(start))


def _nonnegative(design: Array, target: Array) -> Array:
    if not design.size:  # SciPy's nnls corrupts memory on an empty matrix
        return np.zeros(0)
    try:
        return nnls(design, target, maxiter=10 * design.shape[1] + 100)[0]
    except RuntimeError:
        return np.zeros(design.shape[1])


def _pencils(measurement: Measurement) -> Iterator[LineFit]:
    """Sums of ever more exponentials, by the matrix pencil of Hua and Sarkar."""
    window, geometry = measurement.window, measurement.window.geometry
    step = _PENCIL_STEP / geometry.band
    r = window.series(np.arange(geometry.first / 2, geometry.last, step)) @ measurement.x[1:]
    rows = max(len(r) // 2, 2)
    vectors = np.linalg.svd(hankel(r[:rows], r[rows - 1 :]), full_matrices=False)[0]
    yield measurement.at(window.exponentials, measurement.x[:1], np.zeros((0, 4)))
    for order in range(1, min(MAX_LINES, rows - 2) + 1):
        early, late = vectors[:-1, :order], vectors[1:, :order]
        one_step = np.linalg.solve(early.conj().T @ early, early.conj().T @ late)
        rates = -np.log(np.linalg.eigvals(one_step) + 1e-30) / step
        lines = np.c_[np.zeros((order, 2)), rates.imag, np.clip(rates.real, NATURAL, window.exponentials.fastest)]
        yield measurement.at(window.exponentials, measurement.x[:1], lines)


def _best_pencils(measurement: Measurement) -> list[LineFit]:
    """The two cheapest. Orders are tried until their price alone outweighs the cheapest."""
    starts: list[LineFit] = []
    for start in _pencils(measurement):
        starts.append(start)
        if min(one.cost for one in starts) < start.cost - start.chi2 + measurement.freedom / 4:
            break
    return sorted(starts, key=lambda fit: fit.cost)[:2]


def _exponentials(measurement: Measurement) -> LineFit:
    polished = [measurement.polish(start) for start in _best_pencils(measurement)]
    return improve(measurement, min(polished, key=lambda fit: fit.cost))


def _first_glance(measurement: Measurement, choice: str) -> LineFit:
    """The better of the two kinds' starts, with no search for further lines."""
    fits = []
    if choice != "exponentials":
        constants, strengths, _ = _comb(measurement, moved=False)
        start = _from_hills(measurement, measurement.window.absorber, constants, strengths)
        fits.append(measurement.polish(start, _GLANCE_STEPS))
    if choice != "absorber" and not any(map(measurement.explained_by, fits)):
        fits.append(measurement.polish(_best_pencils(measurement)[0], _GLANCE_STEPS))
    return min(fits, key=_weighted_cost)


def choose(measurement: Measurement, choice: str, earlier: LineFit | None, quick: bool = False) -> LineFit:
    """The first model that explains the window, the most specific first; if none does, the cheapest.

    `earlier` is the last update's choice. A `quick` update keeps its lines, and only refits them.
    """
    if quick and earlier is None:
        return _first_glance(measurement, choice)
    fits = []
    if earlier is not None:
        start = measurement.at(earlier.model, earlier.constants, earlier.lines)
        if quick:
            return measurement.polish(start, _QUICK_STEPS)
        fits.append(improve(measurement, start))
        if measurement.explained_by(fits[0]):
            return fits[0]
    for moved in (False, True) if choice != "exponentials" else ():
        if fit := _absorber(measurement, moved):
            fit = _at_rest_if_cheaper(measurement, fit)
            if measurement.explained_by(fit) and fit.cost < fit.chi2 + _FEW_LINES * measurement.freedom:
                return fit
            fits.append(fit)
    if choice != "absorber" or not fits:
        fits.append(_exponentials(measurement))

    def cost(fit: LineFit) -> float:
        return _weighted_cost(fit) - (measurement.gain_by_departures(fit) if isinstance(fit.model, Absorber) else 0)

    return min(fits, key=cost)
