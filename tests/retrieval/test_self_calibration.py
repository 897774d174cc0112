"""The default solver on an instrument with flaws that nobody declared, against the continuous-time simulator."""

from dataclasses import replace

import numpy as np
import pytest
from solver_cases import BUNCHES, errors, with_fit

from nprs_bluesky import DriveMotion, Imperfections, Setup, load_setup, reconstruct, save_setup, simulate_histogram

BEAMLINE = Setup(bunch_period_ns=165.2, time_resolution_ns=0.6, drive=DriveMotion(), fit={"threads": 1})
FLAWS = Imperfections.realistic(BEAMLINE)


@pytest.fixture(scope="module")
def standard():
    return reconstruct(simulate_histogram("alpha-fe-random", BEAMLINE, photons=1e7, imperfections=FLAWS), BEAMLINE)


def test_the_readmes_accuracy_on_a_flawed_instrument(standard):
    window, best, pull = errors(standard, "alpha-fe-random")
    assert standard.fit_ok
    assert max(window, best) < 0.005
    assert pull < 1.6


def test_the_flaws_are_found(standard):
    truths = {
        "velocity_scale": FLAWS.drive_scale,
        "analyzer_strength": FLAWS.analyzer_strength_scale * BEAMLINE.analyzer.strength,
    }
    for name, truth in truths.items():
        value, error = standard.parameters[name]
        assert abs(value - truth) < 4 * error < 0.05 * truth, name
    for words in ("third harmonic", "spurious bunches", "analyzer's strength"):
        assert words in str(standard)
    assert len(standard.instrument.plot().axes) >= 4


def test_taken_as_declared_it_is_a_bad_fit_with_the_cure(standard):
    spectrum = reconstruct(standard.histogram, with_fit(BEAMLINE, self_calibrate=False))
    assert spectrum.status == "bad fit"
    assert "self_calibrate = true" in spectrum.warnings[1]
    assert "polarization" not in " ".join(spectrum.warnings)


@pytest.fixture(scope="module")
def later_scan(standard, tmp_path_factory):
    """A doublet, solved with the standard's calibration as it comes back from a file, and without it."""
    path = tmp_path_factory.mktemp("calibration") / "setup.toml"
    save_setup(standard.calibrated_setup(), path)
    histogram = simulate_histogram("doublet", BEAMLINE, photons=1e6, imperfections=FLAWS, seed=1)
    return reconstruct(histogram, load_setup(path)), reconstruct(histogram, BEAMLINE)


def test_a_saved_calibration_is_the_prior_of_later_scans(standard, later_scan):
    with_prior, without = later_scan
    assert with_prior.setup == standard.calibrated_setup()
    assert with_prior.fit_ok
    assert errors(with_prior, "doublet")[2] < 2
    assert with_prior.parameters["phase_lag_deg"][1] < 0.9 * without.parameters["phase_lag_deg"][1]


@pytest.mark.xfail(strict=True, reason="The lasting terms cost this doublet little, so the gain is under a tenth.")
def test_a_saved_calibration_sharpens_the_spectrum_by_a_tenth(later_scan):
    with_prior, without = later_scan
    assert with_prior.precision < 0.9 * without.precision


def test_a_clean_instrument_loses_little_precision_and_shows_no_flaw():
    histogram = simulate_histogram("alpha-fe", BUNCHES, photons=3e6)
    free, declared = reconstruct(histogram, BUNCHES), reconstruct(histogram, with_fit(BUNCHES, self_calibrate=False))
    assert declared.precision < free.precision < 1.5 * declared.precision
    assert free.instrument.findings == ()


@pytest.mark.parametrize("share", [0.5, 0.2, 0.05])
def test_a_sample_that_changed_is_still_a_bad_fit(share):
    """The late response can imitate the smaller shares, and then leaves no misfit."""
    first = simulate_histogram("alpha-fe", BUNCHES, photons=4e6 * (1 - share))
    second = simulate_histogram("doublet", BUNCHES, photons=4e6 * share)
    spectrum = reconstruct(replace(first, counts=first.counts + second.counts), BUNCHES)
    assert spectrum.status == "bad fit"
    assert "changed during the scan" in spectrum.warnings[1]


def test_the_blocked_train_of_mode_e_is_modelled():
    setup = replace(BUNCHES, bunch_period_ns=None, bunches="SPring-8 E")
    spectrum = reconstruct(simulate_histogram("alpha-fe", setup, photons=3e6), with_fit(setup, self_calibrate=False))
    assert spectrum.fit_ok
    assert np.isfinite(spectrum.precision)
    assert errors(spectrum, "alpha-fe")[2] < 2
