"""Add, split and drop the lines of a fit for as long as that lowers its cost."""

import numpy as np

from ...arrays import Array
from .line_fit import PRICE, LineFit, Measurement
from .lines import NATURAL, Absorber, GaussianAbsorber

# `benchmarks/random_samples.py` and `line_shapes.py` guard the numbers in this module.
MAX_LINES = 32
_MOST_GROWTHS = 8
#: Lines closer than this many radians at the window's end share their credit.
_UNRESOLVED = 6.0
#: A fit is hopeless if its χ² is over this many times the measured values, and new lines leave over this share of it.
_FAR_OFF, _SLOW_PROGRESS = 5.0, 0.6
#: Two new lines lie at least this many of `Window.positions` apart.
_CANDIDATES_APART = 7
#: A new line starts at this share of its estimated amplitude, and must gain the second share of the best one's gain.
_NEW_SHARE, _LEAST_RELATIVE_GAIN = 0.1, 0.25
#: A line is faint if it has under this share of a neighbour's strength.
_FAINT = 0.1
#: A narrow and a broad half get these multiples of a line's excess rate. They are nearly degenerate, and so get more
#: steps than other fits. To replace a faint line they must gain this much χ².
_RESHAPED_RATES, _RESHAPE_STEPS, _LEAST_GAIN = np.array([0.2, 3.0]), 40, 0.1


def _with_lines(measurement: Measurement, fit: LineFit, *lines: Array | list[list[float]]) -> LineFit:
    """The fit's model and constants with these rows as its lines."""
    return measurement.at(fit.model, fit.constants, np.vstack(lines))


def prune(measurement: Measurement, fit: LineFit) -> LineFit:
    """Drop lines that do not pay their price: of any close group only the weakest, as they share the credit."""
    if not len(fit.lines):
        return fit
    width, amplitudes = fit.lines.shape[1], fit.lines[:, :-2]
    slots = 2 * len(fit.constants) + width * np.arange(len(fit.lines))[:, None] + np.arange(width - 2)
    blocks = fit.covariance[slots[:, :, None], slots[:, None, :]]
    worth = np.einsum("ji,ji->j", amplitudes, np.linalg.solve(blocks, amplitudes[..., None])[..., 0])
    apart = np.abs(fit.lines[:, -2] - fit.lines[:, -2, None]) > _UNRESOLVED / measurement.window.geometry.end
    drop = (worth < PRICE * width) & (apart | (worth[:, None] <= worth)).all(axis=1) | ~amplitudes.any(axis=1)
    for chosen in (drop, np.arange(len(worth)) == np.argmin(worth))[: min(drop.sum(), 2)]:
        trial = measurement.polish(_with_lines(measurement, fit, fit.lines[~chosen]), steps=8)
        if trial.cost < fit.cost:
            return prune(measurement, trial)
    return fit


def _add(measurement: Measurement, fit: LineFit) -> LineFit:
    """Add a narrow line wherever one would pay its price, judged with all present unknowns free."""
    window, width = measurement.window, fit.lines.shape[1]
    if isinstance(fit.model, Absorber):
        shapes = [-fit.model.convolve(np.r_[fit.constants[0], fit.values[1:]], window.waves)]
    else:
        shapes = [window.waves, 1j * window.waves]
    columns = np.stack([measurement.weigh_delayed(shape) for shape in shapes])
    floor = 1e-6 * (columns**2).sum(axis=1) + 1e-300
    columns -= fit.design @ (fit.covariance @ (fit.design.T @ columns))
    slopes = fit.residual @ columns
    amplitudes = slopes / ((columns**2).sum(axis=1) + floor)
    gain = (amplitudes * slopes).sum(axis=0) * (amplitudes[0] > fit.model.lower[0])
    new: list[list[float]] = []
    least = max(PRICE * width * np.clip(fit.chi2 / measurement.freedom, 1, 3), _LEAST_RELATIVE_GAIN * gain.max())
    while gain.max() > least and len(fit.lines) + len(new) < MAX_LINES:
        best = int(gain.argmax())
        new.append([*(_NEW_SHARE * amplitudes[:, best]), window.positions[best], 2 * NATURAL])
        gain[max(best - _CANDIDATES_APART, 0) : best + _CANDIDATES_APART + 1] = 0
    return measurement.polish(_with_lines(measurement, fit, fit.lines, new)) if new else fit


def _worst_shaped(measurement: Measurement, fit: LineFit) -> int | None:
    """The absorber's line whose satellites would gain most, if that pays for one more line."""
    if not 0 < len(fit.lines) < MAX_LINES:
        return None
    satellites = np.array(np.hsplit(measurement.distinct_departures(fit), len(fit.lines)))
    slopes, normal = fit.residual @ satellites, satellites.transpose(0, 2, 1) @ satellites
    gain = np.einsum("ji,ji->j", slopes, np.linalg.solve(normal + np.eye(slopes.shape[1]), slopes[..., None])[..., 0])
    return int(gain.argmax()) if gain.max() > PRICE * fit.lines.shape[1] else None


def _side_by_side(measurement: Measurement, fit: LineFit, line: int) -> LineFit:
    """With a Gaussian `line` split into two that together have its mean and variance."""
    strength, position, rate = fit.lines[line]
    offset = np.sqrt((rate - NATURAL) / measurement.window.times[-1])
    halves = [[strength / 2, position + sign * offset, (rate + NATURAL) / 2] for sign in (-1, 1)]
    return measurement.polish(_with_lines(measurement, fit, np.delete(fit.lines, line, axis=0), halves))


def _narrow_on_broad(measurement: Measurement, fit: LineFit, line: int, *dropped: int) -> LineFit:
    """With a `line` split into a narrow and a broad one, and without the `dropped` lines."""
    strength, position, rate = fit.lines[line]
    rates = np.minimum(NATURAL + _RESHAPED_RATES * (rate - NATURAL), fit.model.fastest)
    others, halves = np.delete(fit.lines, [line, *dropped], axis=0), [[strength / 2, position, one] for one in rates]
    return measurement.polish(_with_lines(measurement, fit, others, halves), steps=_RESHAPE_STEPS)


def _grow(measurement: Measurement, fit: LineFit) -> LineFit:
    """With more lines. Narrow ones cannot mend a broad line that is really two, so splits are tried as well."""
    trials = [_add(measurement, fit)]
    if isinstance(fit.model, GaussianAbsorber) and (line := _worst_shaped(measurement, fit)) is not None:
        trials += [_side_by_side(measurement, fit, line), _narrow_on_broad(measurement, fit, line)]
    return min(trials, key=lambda one: one.cost)


def _reshape(measurement: Measurement, fit: LineFit) -> LineFit:
    """A faint line beside a strong one may only mend its shape. Try a narrow and a broad line in their place."""
    strengths, positions = fit.lines[:, 0], fit.lines[:, 1]
    near = np.abs(positions - positions[:, None]) < _UNRESOLVED / measurement.window.geometry.end
    faint, strong = np.nonzero(near & (strengths[:, None] < _FAINT * strengths))
    if not len(faint):
        return fit
    pair = np.argmin(strengths[faint] / strengths[strong])
    trial = _narrow_on_broad(measurement, fit, strong[pair], faint[pair])
    return _reshape(measurement, trial) if trial.cost < fit.cost - _LEAST_GAIN else fit


def improve(measurement: Measurement, fit: LineFit) -> LineFit:
    """Polish, then add and drop lines while that pays."""
    fit, far_off = measurement.polish(fit), _FAR_OFF * measurement.freedom
    for _ in range(_MOST_GROWTHS):
        grown = _grow(measurement, fit)
        if not grown.cost < fit.cost:
            break
        fit, hopeless = grown, grown.chi2 > max(_SLOW_PROGRESS * fit.chi2, far_off)
        if hopeless:
            return fit
    if not fit.chi2 < far_off:
        return fit
    fit = prune(measurement, fit)
    return _reshape(measurement, fit) if isinstance(fit.model, Absorber) else fit
