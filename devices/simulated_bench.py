"""A simulated beamline, with a temperature that the sample follows. Copy it and edit it.

nprs shell --devices devices/simulated_bench.py
"""

from ophyd import SoftPositioner

from nprs_bluesky import analyzer_scan, precision_scan, series_scan, sextet, simulated_beamline, velocity_scan  # noqa: F401

beamline = simulated_beamline(rate_hz=2e4)
apd, drive, sample_stage = beamline.apd, beamline.drive, beamline.sample_stage


def _magnet(kelvin):
    """A toy ferromagnet, whose hyperfine field vanishes at 1043 K."""
    return sextet(20, field_t=34 * max(1 - (kelvin / 1043) ** 2, 0) ** 0.4, direction_deg=(90, 90))


temperature = SoftPositioner(name="temperature", init_pos=295.0, limits=(4, 1200), egu="K")
beamline.vary_sample(temperature, _magnet)
