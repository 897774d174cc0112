"""A catalog that version 0.1 wrote must be read by every later one. Never record it again; add another beside it.

It holds a scan of three blocks with two updates, and a second scan that is still in the journal.
"""

import shutil
import zlib
from pathlib import Path

import numpy as np
from stored_runs import ODD_METADATA, ODD_SAMPLE

from nprs_bluesky import load_history, load_spectrum, open_catalog, reprocess, spectra
from nprs_bluesky.catalog.finding import find_raw
from nprs_bluesky.catalog.nodes import start_of
from nprs_bluesky.catalog.raw import raw_blocks


def checksum(*arrays):
    return zlib.crc32(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays))


def test_format_version_1(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("recorded-v1.zip"), tmp_path)
    with open_catalog(tmp_path, create=False) as catalog:
        for scan_id, expected in (1, 643709684), (2, 3764098705):
            blocks = [block for _, block in raw_blocks(find_raw(catalog, scan_id))]
            assert (
                checksum(*(part for b in blocks for part in (b.delay_ns, b.channel, b.element, b.live_s))) == expected
            )
        assert repr({key: start_of(find_raw(catalog, 1))[key] for key in ODD_METADATA}) == repr(ODD_METADATA)

        (final,) = spectra(catalog, sample=ODD_SAMPLE)
        curves = final.detuning, final.response, final.response_window, final.sigma_phase, final.tis
        assert checksum(*curves, final.extras["analyzer"], final.histogram.counts, final.fitted) == 4011213220
        assert (final.setup.bunch_period_ns, final.setup.drive.channels, final.warnings) == (165.2, 16, ("drift",))
        assert final.parameters == {"time_zero_ns": (0.25, 0.01)}
        assert load_spectrum(catalog, 1, update=0).status == "too few photons"
        assert load_history(catalog).photons.values.tolist() == [10, 1000]
        assert reprocess(catalog, [1, 2]).metadata["account"]["lost"] == 4
