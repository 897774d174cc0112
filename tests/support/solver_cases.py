"""Small experiments for the solver's tests, scored against the continuous-time simulator."""

from dataclasses import replace

import numpy as np
from common import error_against

from nprs_bluesky import DriveMotion, Setup

#: A scan over ±60 Γ0, which solves several times faster than the paper's ±150.
SMALL = Setup(drive=DriveMotion("triangle", 6.0, channels=192), fit={"threads": 1})
BUNCHES = replace(SMALL, bunch_period_ns=165.2, time_resolution_ns=0.8, drive=DriveMotion("sine", 6.0, channels=192))


def with_fit(setup, **options):
    return replace(setup, fit=replace(setup.fit, **options))


def errors(spectrum, sample, reach=0.8):
    """The relative error of the measured curve and of the best estimate, and the first over what it claims."""
    inside = np.abs(spectrum.detuning) < reach * min(map(abs, spectrum.supported))
    window, best = (error_against(spectrum, sample, measured=measured, inside=inside) for measured in (True, False))
    claimed = np.linalg.norm(spectrum.sigma_window[inside]) / np.linalg.norm(spectrum.response_window[inside])
    return window, best, window / claimed


def thinned(histogram, share, seed=0):
    """The same scan at an earlier moment."""
    counts = np.random.default_rng(seed).binomial(histogram.counts, share)
    return replace(histogram, counts=counts, exposure_s=histogram.exposure_s * share)
