"""From a solution to curves on the detuning grid, with their errors and a stated normalization."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.covariance import Covariance
from .continuation.choice import choose
from .continuation.late import late_measurement
from .continuation.line_fit import LineFit, Measurement, Window
from .continuation.lines import Exponentials
from .continuation.tail import Continuation, Tail
from .forward.geometry import Geometry
from .inference.linear import cholesky
from .inference.solution import Solution
from .instrument.timing import TimeZero

BASELINE = "baseline: R = 1 far from resonance"
POWER = "power: mean |R|² = 1, r(0) real and positive"
#: The baseline's least share of the RMS amplitude, by the scan's convention so far. The gap keeps a plot from jumping.
_LEAST_BASELINE = {None: 0.7, BASELINE: 0.55, POWER: 0.85}
#: The wings begin at this share of the scan's half-width.
_WINGS = 0.6
#: The earlier bunches are consulted if the window leaves the tail open by more than this share of the response.
_LATE_WORTH = 0.005
#: A cavity with six transitions needs at most this many exponentials, two for each.
_MANY_LINES = 12
#: In radians at the scan's edge. A spread of 10% in a cavity's nuclear strength moves the time zero by twice this.
_LEAST_PULL = 0.05
_ERRORS = ("sigma", "sigma_amplitude", "sigma_phase")


class Grid:
    """The detuning grid of a scan, and what depends on it and on the geometry alone."""

    def __init__(self, geometry: Geometry, detuning: Array, supported: tuple[float, float], end: float) -> None:
        self.geometry, self.supported, self.end = geometry, supported, end
        self.detuning, self.window = detuning, Window(geometry)
        self.transform = geometry.window_transform(detuning, end)
        self.inside = (detuning >= supported[0]) & (detuning <= supported[1])
        across = np.clip((2 * detuning - sum(supported)) / (supported[1] - supported[0]), -1, 1)
        wings = np.sin(np.pi * np.clip((np.abs(across) - _WINGS) / (1 - _WINGS), 0, 1)) ** 2
        self.wings = wings / wings.sum()
        self.onset = -1j * across * (1 - across**2) / (across**2 + 0.1)


def normalize(
    grid: Grid, response: Array, earlier: str | None, prompt: complex = 0, error: float = np.inf
) -> tuple[complex, str]:
    """The factor that fixes the scale and phase which counts cannot tell, and the name of the convention.

    The baseline serves wherever there is one. A scan keeps its convention unless that becomes clearly wrong. Where
    lines reach into the wings, the fitted ``R∞`` (`prompt`, with its `error`) differs from them and takes over.
    """
    baseline, rms = grid.wings @ response, np.sqrt(np.mean(np.abs(response[grid.inside]) ** 2))
    if abs(baseline) > _LEAST_BASELINE.get(earlier, _LEAST_BASELINE[None]) * rms:
        gap = prompt - baseline
        return 1 / (baseline + gap * abs(gap) ** 2 / (abs(gap) ** 2 + 4 * error**2)), BASELINE
    return np.exp(-1j * np.angle(grid.onset @ response)) / rms, POWER


def _single(values: Array) -> Array:
    """Errors need only single precision, in which their products are twice as fast."""
    return values.astype(np.complex64)


def _errors(grid: Grid, response: Array, spread: Array) -> tuple[Array, Array, Array]:
    """Errors of a curve, its modulus and its phase. The columns of `spread` are its independent unit errors."""
    inside = (response * grid.inside).astype(spread.dtype)
    scale = inside.conj() @ spread / np.vdot(inside, inside)
    # These are the sums of |s|² and s² over each row of s = spread - response ⊗ scale, without forming that matrix.
    parts, with_conjugate, with_scale = spread.view(spread.real.dtype), spread @ scale.conj(), spread @ scale
    total = np.einsum("ij,ij->i", parts, parts) - 2 * (response.conj() * with_conjugate).real
    total = np.maximum(total + np.abs(response) ** 2 * np.vdot(scale, scale).real, 0)
    squares = np.einsum("ij,ij->i", spread, spread) - 2 * response * with_scale + response**2 * (scale @ scale)
    oriented = (squares * np.exp(-2j * np.angle(response))).real
    along, across = (np.sqrt(np.maximum(total + sign * oriented, 0) / 2) for sign in (1, -1))
    return np.sqrt(total), along, np.minimum(across / (np.abs(response) + 1e-300), np.pi)


@dataclass(frozen=True)
class Curves:
    """The fields of a `Spectrum` that describe the response, and the line fits behind its best estimate.

    `time_zero_error` is in lifetimes. `noise` is the relative error that the amplitude alone implies, which an unknown
    time zero does not touch.
    """

    fields: dict[str, Any]
    second_mode: Array | None
    fits: list[LineFit]
    time_zero_error: float
    noise: float


def continue_mode(solution: Solution, grid: Grid, mode: int, earlier: Curves | None, quick: bool) -> Continuation:
    """Fit lines to one mode's window and continue them, with the earlier bunches if the window leaves that open."""
    posterior, kept = solution.posterior, solution.posterior.window_slots[mode]
    information = solution.likelihood.marginal(kept, posterior.precision).matrix
    freedom = float(np.vdot(information, solution.covariance[np.ix_(kept, kept)]))
    measurement = Measurement(grid.window, solution.estimate.window[mode], information, freedom)
    choice = "exponentials" if mode else solution.geometry.setup.fit.continuation
    fit = choose(measurement, choice, None if earlier is None else earlier.fits[mode], quick)
    tail = Tail(measurement, fit, grid.detuning, grid.transform)
    found = tail.continuation()
    if not mode and solution.is_fine and np.linalg.norm(found.systematic) > _LATE_WORTH * np.linalg.norm(found.inside):
        late = late_measurement(solution, grid.detuning, grid.end)
        return found if late is None else tail.continuation(late)
    return found


def _line_values(fit: LineFit, middle: float, factor: complex) -> Array:
    """The rows of `Spectrum.line_values`. `factor` normalizes the response."""
    (*amplitudes, positions, rates), (*amplitude_errors, position_errors, rate_errors) = fit.lines.T, fit.errors.T
    if isinstance(fit.model, Exponentials):
        strengths, errors = abs(factor) * np.hypot(*amplitudes), abs(factor) * np.hypot(*amplitude_errors) / np.sqrt(2)
        widths, by_rate = 2 * rates, np.full(len(rates), 2.0)
    else:
        (strengths,), (errors,), (widths, by_rate) = amplitudes, amplitude_errors, fit.model.widths(rates)
    rows = np.c_[middle + positions, position_errors, widths, by_rate * rate_errors, strengths, errors]
    return rows[np.argsort(positions)]


def _covariance(grid: Grid, window: Array, spread: Array) -> Covariance:
    """At every few points of the grid. The columns of `spread` are the independent unit errors of `window`."""
    step = int(np.ceil(2 * np.pi / grid.end / (grid.detuning[1] - grid.detuning[0])))
    chosen = np.flatnonzero(grid.inside)[step // 2 :: step]
    columns = np.c_[spread[chosen], window[chosen], 1j * window[chosen]]
    parts = np.vstack([columns.real, columns.imag])
    return Covariance(grid.detuning[chosen], window[chosen], parts @ parts.T)


def _name(continued: Continuation, error: float) -> str:
    """The model's name. It adds nothing if the tail is no larger than its own `error`."""
    useless = error > np.linalg.norm(continued.tail) > 0
    return continued.fit.name + (", which adds nothing to the measured curve" if useless else "")


def _delay_between(grid: Grid, one: Array, other: Array) -> float:
    """The ``τ`` by which `other` is about ``one · exp(iΔτ)``."""
    weights, detuning = np.abs(one[grid.inside]) ** 2, grid.detuning[grid.inside]
    lever = detuning - np.average(detuning, weights=weights)
    return float((lever @ (one.conj() * other)[grid.inside]).imag / (weights @ lever**2))


def _time_zero_systematic(
    solution: Solution, grid: Grid, continued: Continuation, variance: float, normalization: str
) -> float:
    """The prior pulls the time zero where lines are very broad. The line fit has no prior, and shows by how much.

    That fails if it takes very many lines, as for a cavity that differs across the beam. With no baseline to mark the
    time zero either, a least error is assumed.
    """
    if not variance or not isinstance(continued.fit.model, Exponentials):
        return 0.0
    pull = abs(_delay_between(grid, grid.transform @ solution.estimate.window[0], continued.inside))
    if normalization == POWER and len(continued.fit.lines) > _MANY_LINES:
        pull = max(pull, _LEAST_PULL / solution.geometry.scanned)
    return float(np.sqrt(max(min(pull, solution.geometry.time_zero_limit / 3) ** 2 - variance, 0)))


def curves(
    solution: Solution,
    time_zero_systematic: float,
    grid: Grid,
    earlier: Curves | None,
    normalization: str | None,
    quick: bool = False,
) -> Curves:
    """The measured curve and the best estimate. Lines are refitted from `earlier`, if it is given.

    Each curve's errors are the columns of a matrix (detuning, independent unit error). The first columns are the
    posterior of ``(R∞, c)``, which both curves share.
    """
    windows = solution.estimate.window @ grid.transform.T
    continued = [continue_mode(solution, grid, mode, earlier, quick) for mode in range(len(windows))]
    kept, first = solution.posterior.window_slots[0], continued[0]
    covariance = solution.error_covariance(kept)
    prompt, prompt_error = solution.estimate.window[0, 0], np.sqrt(covariance[0, 0] + covariance[1, 1])
    factor, normalization = normalize(grid, windows[0], normalization, prompt, prompt_error)
    window = factor * windows[0]
    root = cholesky(covariance + 1e-10 * np.diag(covariance.diagonal()))
    spread = _single(grid.transform) @ _single(factor * (root[::2] + 1j * root[1::2]))

    slots = solution.posterior.slots_of(solution.data.instrument.places(TimeZero))
    variance = float(solution.error_covariance(slots).sum())
    time_zero_systematic = max(
        time_zero_systematic, _time_zero_systematic(solution, grid, first, variance, normalization)
    )
    window_spread = np.c_[spread, _single(1j * time_zero_systematic * grid.detuning * window)]
    window_errors = _errors(grid, window, window_spread)

    applied = solution.geometry.setup.fit.continuation != "none"
    from_noise = _single(factor * first.derivatives) @ _single(first.gain @ root)
    systematic = _single(factor * first.systematic)
    if applied:
        best, best_spread = window + factor * first.tail, np.c_[window_spread, systematic]
        best_spread[:, : len(root)] += from_noise
        name = _name(first, np.hypot(np.linalg.norm(from_noise), np.linalg.norm(systematic)) / abs(factor))
    else:  # what was left out is then an error
        best, best_spread, name = window, np.c_[window_spread, systematic, _single(factor * first.tail)], "none"

    sigma, sigma_amplitude = (np.linalg.norm(one[grid.inside]) for one in window_errors[:2])
    size = np.linalg.norm(window[grid.inside])
    fields = {
        **dict(zip(_ERRORS, _errors(grid, best, best_spread), strict=True)),
        **{f"{error}_window": values for error, values in zip(_ERRORS, window_errors, strict=True)},
        "response_window": window,
        "response": best,
        "normalization": normalization,
        "continuation": name,
        "precision": float(sigma / size),
        "line_values": _line_values(first.fit, solution.geometry.middle, factor),
        "covariance": _covariance(grid, window, window_spread),
    }
    second = factor * (windows[1] + applied * continued[1].tail) if len(windows) > 1 else None
    time_zero_error = float(np.sqrt(variance + time_zero_systematic**2))
    return Curves(
        fields, second, [one.fit for one in continued], time_zero_error, float(np.sqrt(2) * sigma_amplitude / size)
    )
