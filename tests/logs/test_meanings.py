"""Logs that mean something else than they seem."""

import polars as pl
import pytest

import dcips_jax as dc


def ips(log, **options):
    return dc.evaluate(log, **options).table["estimate"][0]


def test_true_is_action_one(data):
    assert ips(data / "boolean_treatment.csv", columns={"target_action": "pick"}) == 1


@pytest.mark.parametrize("spelling", [[True, False], ["TRUE", "FALSE"], ["WAHR", "FALSCH"], [1.0, 0.0]])
def test_booleans_match_a_tables_actions_and_contexts(spelling):
    log = {"action": spelling, "mobile": spelling, "reward": [1, 2], "pscore": [0.5, 0.5]}
    table = {"action": [1, 0, 1, 0], "mobile": ["true", "true", "0", "0"], "probability": [0.75, 0.25, 0.5, 0.5]}
    assert ips(log, target=table) == (1.5 + 2) / 2


def test_a_segment_keeps_its_spelling():
    log = {"mobile": [True, False], "reward": [1, 2], "w": [1, 1]}
    lifts = dc.evaluate(log, columns={"weight": "w", "segment": "mobile"}).lift
    assert lifts["segment"].to_list() == [None, "false", "true"]


@pytest.mark.parametrize("stored", [pl.Float64, pl.Float32])
def test_no_relative_lift_on_a_baseline_of_zero(data, stored):
    log = pl.read_csv(data / "zero_baseline.csv").cast({"reward": stored})
    assert dc.evaluate(log).lift.select("lift", "relative_lift").row(0) == (pytest.approx(0.1), None)

    small_baseline = log.with_columns(pl.col("reward").cast(pl.Float64) + 1e-4)
    assert dc.evaluate(small_baseline).lift["relative_lift"][0] == pytest.approx(1000, rel=1e-3)


def test_a_baseline_of_zero_is_printed_as_zero(data, cli):
    assert "the logging policy's is 0. " in " ".join(cli("evaluate", data / "zero_baseline.csv").out.split())


@pytest.mark.parametrize(
    "content",
    [
        "1200000000 501 0 |user 2:0.25 3:0.75 1:1.0 |501 2:0.5 1:1.0 |502 2:0.1 1:1.0\n" * 3,
        "1300000000 id-501 0 |user 1 9 11 |id-501 |id-502 |id-503\n" * 3,
        "example 1: 5f1d 0 2.5e-05 1 2 1:300 2:250\n0 exid:1 3:1 4:0\n0 exid:1 3:0 4:7\n",
        "77 |l 0.999 |p 12.5 |f 0:300 1:250\n77 |f 0:300 2:1\n",
        "red,1,0.5,0.25\nblue,0,0.5,0.75\n",
    ],
    ids=["yahoo", "later yahoo", "criteo", "criteo challenge", "csv"],
)
def test_a_first_line_of_data_is_called_that(tmp_path, content):
    (tmp_path / "log").write_text(content)
    with pytest.raises(dc.InputError, match="has no header: it starts with a line of data"):
        ips(tmp_path / "log")


@pytest.mark.parametrize("header", ["0,1,2", ",sale,chance", "Weeks 3 and 4\nday,sale,chance"])
def test_a_header_of_unknown_names_is_still_a_header(tmp_path, header):
    (tmp_path / "log").write_text(f"{header}\n7,1,0.5\n")
    with pytest.raises(dc.InputError, match="--reward-column"):
        ips(tmp_path / "log")
