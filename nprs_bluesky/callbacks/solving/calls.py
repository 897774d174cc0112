"""An update in the solver's process."""

from dataclasses import replace
from typing import Any

from ...data.histogram import Histogram
from ...data.spectrum import Spectrum
from ...experiment.setup import Setup
from ...retrieval import reconstruct
from .process import solver_process


def _as_start(spectrum: Spectrum | None) -> Spectrum | None:
    """Without the large arrays, which no solve starts from."""
    return spectrum and replace(spectrum, histogram=None, fitted=None, covariance=None)


def update(
    histogram: Histogram, setup: Setup, start: Spectrum | None, earlier_scan: Spectrum | None = None, **options: Any
) -> Spectrum:
    """See `retrieval.reconstruct.update`."""
    starts = {"start": _as_start(start), "earlier_scan": _as_start(earlier_scan)}
    return solver_process.call(reconstruct.update, histogram=histogram, setup=setup, **starts, **options)
