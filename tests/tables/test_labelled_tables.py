"""Labelled tables for `classification`, as people and the public collections save them."""

import logging

import numpy as np
import pandas as pd
import pytest

import dcips_jax as dc

RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((60, 2)).round(2)
LABELS = np.where(FEATURES[:, 0] > 0, "cat", "dog")
CODES = (LABELS[0] != LABELS).astype(int)


def warnings(caplog):
    return [record.code for record in caplog.records if record.levelno == logging.WARNING]


def assert_pets(found):
    np.testing.assert_array_equal(found["features"], FEATURES)
    np.testing.assert_array_equal(found["labels"], CODES)


@pytest.mark.parametrize(("labels", "unknown"), [(LABELS, None), (LABELS, np.nan), (LABELS, pd.NA), (CODES, np.nan)])
def test_unlabelled_rows_are_left_out_in_python(caplog, labels, unknown):
    found = dc.Classification(features=[[9, 9], *FEATURES], labels=[unknown, *labels])
    assert_pets(vars(found))
    assert warnings(caplog) == ["unlabelled-rows"]
