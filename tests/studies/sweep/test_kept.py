"""A sweep's kept estimates in its run folder."""

import numpy as np
import pytest

import dcips_jax as dc
from dcips_jax.studies.sweep import plan

STUDY = {"environment": {"target_sharpness": [0.5, 1], "model_quality": 0.5}}
GRID = {"upper": [2, 5], "lower": [2, np.inf]}


def swept(repetitions, **options):
    return dc.sweep(STUDY, repetitions=repetitions, **GRID, **options)


@pytest.mark.parametrize("estimator", ["dcips", pytest.param("dr_dcips", marks=pytest.mark.slow)])
def test_they_are_saved_and_grow(estimator, tmp_path):
    whole = swept(60, estimator=estimator, keep_estimates=True).estimates
    swept(20, estimator=estimator, keep_estimates=True, out=tmp_path)
    np.testing.assert_array_equal(dc.load(tmp_path).estimates, whole[:, :20])

    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dc.sweep(tmp_path, repetitions=60, out=tmp_path, chunk_size=10, progress=stop)
    np.testing.assert_array_equal(dc.load(tmp_path).estimates, whole[:, :20])
    np.testing.assert_array_equal(dc.load(tmp_path, unfinished=True).estimates, whole[:, :30])

    dc.sweep(tmp_path, out=tmp_path)
    np.testing.assert_array_equal(dc.load(tmp_path).estimates, whole)


def test_a_run_that_began_without_them_gains_them(tmp_path):
    assert swept(20, out=tmp_path).estimates is None
    swept(30, out=tmp_path, keep_estimates=True)
    np.testing.assert_array_equal(dc.load(tmp_path).estimates, swept(30, keep_estimates=True).estimates)


def test_a_folder_that_outgrows_the_limit_goes_on_without_them(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(plan, "MAX_KEPT_ESTIMATES", 200)
    swept(20, out=tmp_path, keep_estimates=True)
    assert swept(30, out=tmp_path).estimates is dc.load(tmp_path).estimates is None
    assert "keeps no further estimates" in caplog.text
    assert not list(tmp_path.glob("kept/*"))


@pytest.mark.parametrize("content", [None, b"", b"\x93NUMPY", b"text"])
def test_the_table_opens_without_their_file_and_a_resumption_writes_it(content, tmp_path, caplog, cli):
    expected = swept(20, out=tmp_path, keep_estimates=True).estimates
    (tmp_path / "kept" / "estimates.npy").unlink()
    if content is not None:
        (tmp_path / "kept" / "estimates.npy").write_bytes(content)

    assert dc.load(tmp_path).estimates is None
    assert "lacks the kept estimates" in caplog.text
    assert cli("resume", tmp_path).code == 0
    np.testing.assert_array_equal(dc.load(tmp_path).estimates, expected)
