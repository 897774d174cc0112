import json

import pytest
from common import nprs

from nprs_bluesky.errors import NPRSError


def test_reproduce_draws_every_study(tmp_path):
    printed = nprs("reproduce", "--out", tmp_path / "new", "--trials", 1, "--iterations", 2).stdout
    results = {}
    for study in ("samples", "starts", "acceleration", "ranges", "analyzer"):
        assert f"{study}  " in printed
        assert (tmp_path / "new" / f"{study}.png").read_bytes().startswith(b"\x89PNG")
        results[study] = json.loads((tmp_path / "new" / f"{study}.json").read_text())["results"]
    aligned = results["samples"]["alpha-fe"]
    assert aligned["error of the time window alone"] == pytest.approx(0.066, abs=0.002)
    assert aligned["default solver, 1e7 photons"] < 0.07 < aligned["paper's algorithm, no noise"]
    assert results["starts"]["type I"]["median relative error"] < results["starts"]["type II"]["median relative error"]
    with pytest.raises(NPRSError, match="Did you mean 'starts'"):
        nprs("reproduce", "--out", tmp_path, "--only", "start")
