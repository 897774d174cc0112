"""The Gaussian prior that regularizes the terms of ``r(t)``. Its variances are estimated from the counts."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...arrays import Array
from ..forward.geometry import Geometry
from .linear import Quadratic

#: A term's variance is `POWER` times the power found within `_NEIGHBOURS` terms of it, plus `NOISE` times its own
#: noise. They are wide enough not to bias a line, and set the error bars: `benchmarks/error_bars.py` guards them.
POWER, NOISE, _NEIGHBOURS = 2.0, 10.0, 1.5
_ITERATIONS = 6
#: A variance may be at most this many times the one that goes with the present estimate. At a minimum the two are about
#: equal, so the exact value does not matter.
_MOST_GROWTH = 10.0
#: A search's prior falls to the first share at the band's ends, and allows the noise of the second number of photons.
#: The search for the variances starts from a bell that falls to the third.
_BROAD_EDGE, _BROAD_NOISE_PHOTONS, _FIRST_EDGE = 1e-4, 300, 1e-6
#: At least this share of the early power may return past the window. The alloys of `benchmarks/line_shapes.py` need it.
#: With 0.1 the late response of a thick foil or a cavity is so free that it disturbs the instrument's terms.
_REVIVAL_SHARE = 0.03
#: Late terms are fitted if their variance is this share of the largest, up to this many.
_LATE_SHARE, MAX_LATE_TERMS = 3e-3, 96


def _bell(size: int, edge: float) -> Array:
    """A Gaussian from 1 in the middle of the band to `edge` at its ends."""
    return edge ** (np.linspace(-1, 1, size) ** 2)


def _with_prompt(geometry: Geometry, variance: Array) -> Array:
    """Put ``R∞`` first. It may be ten times as large as would explain all counts by itself."""
    return np.r_[(10 / geometry.analyzer.rms) ** 2, variance]


def broad_variance(geometry: Geometry, photons: float) -> Array:
    """For a first search: terms as large as the whole field, which taper off towards the ends of the scan."""
    return _with_prompt(geometry, _bell(len(geometry.exponents), _BROAD_EDGE) + _BROAD_NOISE_PHOTONS / photons)


def first_envelope(noise: Array) -> Array:
    """Where the search for the terms' variances starts."""
    return _bell(len(noise), _FIRST_EDGE) + noise


def next_envelope(power: Array, noise: Array | float) -> Array:
    """The variances that go with a fit's `power` in each term."""
    return POWER * gaussian_filter1d(power, _NEIGHBOURS, mode="nearest") + noise


def window_variance(geometry: Geometry, likelihood: Quadratic, window: Array) -> Array:
    """Variances for ``(R∞, c)``, from their `likelihood` near the present estimate, `window` (modes, 1 + terms).

    Without them, strong content at frequencies where the sample has none could hide before the window opens, and
    mimic a shift of the time zero. Every call starts from the same point, so that warm and cold solves agree.

    Away from the minimum the gradient is large, and a little of it lies along directions in which the sampled Fisher
    matrix has next to no curvature. The iteration takes that for signal and runs away, so its result is bounded.
    """
    diagonal = likelihood.matrix.diagonal().reshape(len(window), -1, 2)
    noise = 2 * NOISE / diagonal[:, 1:].mean(axis=(0, 2))
    variance = first_envelope(noise)
    precision = np.ones(diagonal.shape) * 1e-9 * diagonal[:, :1]
    for _ in range(_ITERATIONS):
        precision[:, 1:] = 2 / variance[:, None]
        x = likelihood.minimum(precision.ravel()).reshape(diagonal.shape)
        variance = next_envelope((x[:, 1:] ** 2).sum(axis=(0, 2)), noise)
    present = next_envelope((np.abs(window[:, 1:]) ** 2).sum(axis=0), noise)
    return _with_prompt(geometry, np.minimum(variance, _MOST_GROWTH * present))


@lru_cache(maxsize=1)
def _parts(geometry: Geometry) -> tuple[Array, Array]:
    """From ``c`` to the late and the early part of ``r(t)``, and from those to the late frequencies.

    Each part is tapered with unit power, and its natural decay is continued to the window's end.
    """
    times = np.linspace(0, geometry.last, 2 * len(geometry.exponents))
    tapers = np.sin(np.pi * (times / geometry.last) ** np.array([[2], [0.5]])) ** 2
    tapers *= np.exp((times - geometry.end) / 2) / np.linalg.norm(tapers, axis=1, keepdims=True)
    to_parts = np.exp(-np.outer(geometry.exponents, times)) * tapers[:, None]
    return to_parts, np.exp(1j * np.outer(times, geometry.late_exponents.imag))


def late_variance(geometry: Geometry, window: Array, late: Array | None = None) -> Array:
    """The late response holds the frequencies that ring in the `window`, and decays at least as ``exp(-t/2)``.

    Most of it rings late in the window. But close lines cancel there and come back in step afterwards, as those of an
    alloy's neighbour shells do. So what rings early is allowed a share too, and a larger one if the `late` terms
    that were fitted so far have used it up.
    """
    if not len(geometry.late_exponents):
        return np.zeros(0)
    to_parts, to_frequencies = _parts(geometry)
    parts = window[:, 1:] @ to_parts
    spectra = (np.abs(parts @ to_frequencies) ** 2).sum(axis=1)
    powers = (np.abs(parts) ** 2).sum(axis=(1, 2))
    ringing, early = spectra * (powers / (spectra.sum(axis=1) + 1e-300))[:, None]
    share, faded = _REVIVAL_SHARE, ringing < _REVIVAL_SHARE * early
    if late is not None and faded.any():
        share = np.clip(POWER * (np.abs(late[:, faded]) ** 2).sum() / early[faded].sum(), share, 1)
    return np.maximum(ringing, share * early) + 1e-12


def worth_fitting(variance: Array) -> Array:
    """Whether each late term is among the strongest."""
    chosen = np.zeros(len(variance), bool)
    chosen[np.argsort(variance)[::-1][:MAX_LATE_TERMS]] = True
    return chosen & (variance > _LATE_SHARE * variance.max(initial=0))
