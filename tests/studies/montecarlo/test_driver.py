"""Sweeps and comparisons go through one driver."""

import numpy as np
import pytest

import dcips_jax as dc

STUDY = {"environment": {"target_sharpness": [0.5, 1, 1.5]}}


@pytest.mark.slow
def test_a_comparison_keeps_the_estimates_that_a_sweep_does():
    frame = dc.compare(STUDY, estimators=["snips"], repetitions=20, keep_estimates=True).repetitions
    compared = frame["estimate"].to_numpy().reshape(3, 20, 2)

    for column, name in enumerate(["ips", "snips"]):
        swept = dc.sweep(STUDY, estimator=name, repetitions=20, keep_estimates=True).estimates
        np.testing.assert_allclose(compared[:, :, column], swept, rtol=1e-5)
