"""A propensity score is the chance of treatment, and not of the logged action."""

import json

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from dcips_jax.logs.options import ReadOptions
from dcips_jax.logs.reading import read_log

FLAGS = "--count-column", "count", "--target-action-column", "new_action", "--format", "json"


def scored(rng, rows, scores, names=(0, 1)):
    treated = rng.random(rows) < scores
    log = {"action": np.take(names, 1 * treated), "reward": rng.random(rows), "score": scores}
    return pl.DataFrame(log | {"logged": np.where(treated, scores, 1 - scores)})


def warning(log, column, **options):
    return str(read_log(log, ReadOptions({"logging": column}, "uniform", **options)).contradiction(1) or "")


def test_it_is_noticed_and_can_be_read_rightly(data, cli):
    misread = json.loads(cli("evaluate", data / "chance_of_treatment.csv", *FLAGS).out)
    assert misread["lift"][0]["verdict"] == "undecided"
    assert "chance of action '1' in every row, and not of the logged action" in misread["warnings"][0]
    assert "give --propensity-of 1" in misread["warnings"][0]

    right = json.loads(cli("evaluate", data / "chance_of_treatment.csv", *FLAGS, "--propensity-of", "1").out)
    assert (right["lift"][0]["lift"], right["table"][0]["estimate"]) == pytest.approx((0, 0.5), abs=1e-12)
    assert "biased" not in " ".join(right["warnings"])


@pytest.mark.parametrize(("names", "treatment"), [((0, 1), 1), ((False, True), "1"), (("pill", "drug"), "drug")])
@pytest.mark.parametrize(("low", "high"), [(0.3, 0.7), (0.3, 0.3), (0.05, 0.4), (0.7, 0.95)])
def test_each_reading_is_told_from_the_others(names, treatment, low, high):
    rng = np.random.default_rng(0)
    log = scored(rng, 3000, rng.uniform(low, high, 3000), names)
    assert f"give --propensity-of {treatment}." in warning(log, "score")
    assert f"give --propensity-of {treatment}." in warning(log, "score", propensity_of=names[0])
    assert "leave out --propensity-of" in warning(log, "logged", propensity_of=treatment)
    assert warning(log, "score", propensity_of=treatment) == warning(log, "logged") == ""


def test_rounded_propensities_on_a_vast_log_are_no_sign():
    log = {"action": [0, 1], "reward": [0, 1], "pscore": [0.33, 0.67], "n": [10**8, 2 * 10**8]}
    assert read_log(log, ReadOptions({"count": "n"}, "uniform")).contradiction(1) is None


def test_a_targets_column_has_a_flag_of_its_own():
    log = {"action": [1, 0], "reward": [1, 2], "pscore": [0.25, 0.5], "target_propensity": [0.5, 0.75]}
    logging_alone = dc.evaluate(log, propensity_of=1)
    assert logging_alone.table["estimate"][0] == (2 + 2 * 1.5) / 2
    assert "give --target-propensity-of" in logging_alone.warnings[0]
    assert dc.evaluate(log, propensity_of=1, target_propensity_of=1).table["estimate"][0] == (2 + 2 * 0.5) / 2
    assert "has no effect" in dc.evaluate(log, target="uniform", target_propensity_of=1).warnings[0]


def test_a_study_takes_it_as_a_key(tmp_path, cli):
    (tmp_path / "log.csv").write_text("action,reward,pscore\n" + "1,1,0.25\n0,2,0.5\n" * 20)
    study = '[environment]\nkind = "log"\ntable = "log.csv"\ntarget = "uniform"\npropensity_of = 0\n'
    (tmp_path / "study.toml").write_text(study)
    table = dc.sweep(tmp_path / "study.toml", repetitions=10, upper=2, lower=2).table
    assert table["target_value"][0] == pytest.approx((0.5 / 0.75 + 2) / 2)


@pytest.mark.parametrize("name", ["treatment", "T"])
def test_a_treatment_column_serves_the_check(name):
    rng = np.random.default_rng(0)
    log = scored(rng, 3000, rng.uniform(0.3, 0.7, 3000)).rename({"action": name})
    assert f"give --propensity-of 1 --action-column {name}." in warning(log, "score", actions=2)
    assert warning(log, "logged", actions=2) == ""
    # Here it is an experiment's arm, and each arm chooses among ten actions.
    assert warning(scored(rng, 3000, np.full(3000, 0.2)).select(T="action", reward=1, p=0.1), "p", actions=10) == ""


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"action": ["a", "b"]}, {}, "action '1' and one other, but The log has 'a' and 'b'"),
        ({"pscore": [0.5, 1]}, {}, "row 2.*propensity is zero"),
        ({"pscore": [[0.5, 0.5]] * 2}, {}, "every action's propensity"),
        ({"action": None}, {}, "--action-column"),
        ({}, {"densities": True}, "not for densities"),
        ({}, {"propensity_of": " "}, "blank"),
    ],
)
def test_where_it_cannot_apply(changes, options, message):
    log = {"action": [1, 0], "reward": [1, 2], "pscore": [0.5, 0.5], "target_propensity": [0.5, 0.5]}
    with pytest.raises(dc.InputError, match=message):
        dc.evaluate(log | changes, **{"propensity_of": 1} | options)
