import atexit
import os
import shutil
import signal
import socket
import tempfile
from pathlib import Path

import pytest


def _free_port():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


_scratch, _beacons = tempfile.mkdtemp(prefix="nprs-tests-"), _free_port()
atexit.register(shutil.rmtree, _scratch, ignore_errors=True)

# Channel Access broadcasts unless told otherwise. This runs before any EPICS library is imported.
os.environ.update(
    OPHYD_CONTROL_LAYER="caproto",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CA_SERVER_PORT=_free_port(),
    EPICS_CA_REPEATER_PORT=_beacons,
    EPICS_CAS_BEACON_PORT=_beacons,
    NPRS_CATALOG=f"{_scratch}/catalog",
    NPRS_JOURNAL=f"{_scratch}/journal",
    PYTHONPATH=os.pathsep.join(filter(None, [str(Path(__file__).with_name("support")), os.environ.get("PYTHONPATH")])),
    MPLBACKEND="Agg",
    QT_QPA_PLATFORM="offscreen",
)

# A shell's background job ignores Ctrl-C, and so would the processes that the tests end with it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and instrument files beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("no reference data beside the checkout")
    return folder


@pytest.fixture(scope="session")
def live_catalog(tmp_path_factory):
    from nprs_bluesky import open_catalog

    with open_catalog(tmp_path_factory.mktemp("live") / "catalog") as catalog:
        yield catalog
