"""Columns that an evaluation does not need never change it, whatever they look like."""

import pandas as pd
import polars as pl
import pytest

import dcips_jax as dc

LOG = {"reward": [1, 0, 1, 1], "pscore": [0.5, 0.25, 0.125, 0.5], "target_propensity": [0.25, 0.5, 0.25, 0.5]}
IPS = (0.5 + 2 + 1) / 4


def ips(log, **options):
    return dc.evaluate(log, **options).table["estimate"][0]


@pytest.mark.parametrize(
    ("separator", "first"),
    [
        ("|", {"": range(4)}),
        ("|", {"time": ["12:30:05"] * 4}),
        ("\t", {"time": ["1:30:05"] * 4, "page": ["A | B"] * 4}),
    ],
)
def test_a_table_that_resembles_vowpal_wabbit(tmp_path, separator, first):
    pd.DataFrame(first | LOG).to_csv(tmp_path / "log", sep=separator, index=False)
    assert ips(tmp_path / "log") == IPS


@pytest.mark.parametrize("writer", ["write_ndjson", "write_parquet"])
@pytest.mark.parametrize(
    "extra",
    [
        {"action": {"prob": 0.9}},
        {"logging": {"propensity": 0.9}},
        {"list": {"id": 1}},
        {"predicted": {"reward": 0.3}},
        {"_label_cost": 1, "_label_probability": 0.9},
    ],
)
def test_fields_that_resemble_a_role(tmp_path, writer, extra):
    getattr(pl.DataFrame(LOG | {name: [value] * 4 for name, value in extra.items()}), writer)(tmp_path / "log")
    assert ips(tmp_path / "log") == IPS


@pytest.mark.parametrize("extra", [{"session_id": "abcd"}, {"action": 3}, {"action": [1, 2]}, {"user": {"id": 1}}])
def test_entries_that_are_no_columns(extra):
    assert ips(LOG | extra) == IPS


def test_a_tuple_or_a_repeat_names_one_column():
    frame = pd.DataFrame({("a", "r"): LOG["reward"], ("a", "w"): [0.5, 2, 2, 1]})
    assert ips(frame, columns={"reward": ("a", "r"), "weight": ("a", "w")}) == IPS
    assert dc.evaluate(LOG, columns={"reward": ["reward", "reward"]}).table.equals(dc.evaluate(LOG).table)
