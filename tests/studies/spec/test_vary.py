"""One factor at a time, around a default that is simulated once."""

import dataclasses
import json
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from polars.testing import assert_frame_equal

import dcips_jax as dc
from dcips_jax.studies.spec.study import resolve

STUDY = {"environment": {"rounds": 50}, "vary": {"target_sharpness": [0.5, 1, 2], "logging_sharpness": [1, 1.5]}}
LISTED = [
    ("target_sharpness", 0.5, 1),
    ("target_sharpness", 1, 1),
    ("target_sharpness", 2, 1),
    ("logging_sharpness", 1, 1),
    ("logging_sharpness", 1, 1.5),
]
LABELS = ["varied", "target_sharpness", "logging_sharpness"]
CELL = {"upper": 3, "lower": 2}


def alone(target, logging):
    return dc.LinearBandit(rounds=50, target_sharpness=target, logging_sharpness=logging)


@pytest.mark.parametrize(
    "run",
    [
        lambda study: dc.sweep(study, **CELL, repetitions=50),
        pytest.param(lambda study: dc.compare(study, estimators=[], repetitions=50), marks=pytest.mark.slow),
        pytest.param(lambda study: dc.population_moments(study, **CELL), marks=pytest.mark.slow),
        pytest.param(lambda study: dc.search(study, upper=3, steps=40), marks=pytest.mark.slow),
    ],
)
def test_each_row_is_that_of_its_setting_alone(run):
    table = run(STUDY).table
    assert table.select(LABELS).rows() == LISTED
    expected = [run(alone(target, logging)).table["mse"].item() for _, target, logging in LISTED]
    np.testing.assert_allclose(table["mse"], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_tuning_counts_the_default_once():
    distinct = {str(each): alone(*each) for each in dict.fromkeys(row[1:] for row in LISTED)}
    result = dc.tune(STUDY, steps=12)
    assert result.table.select(LABELS).rows() == LISTED
    assert result.parameters == pytest.approx(dc.tune(distinct, steps=12).parameters)


def test_the_default_is_simulated_once_and_its_folder_goes_on(tmp_path):
    totals = set()
    result = dc.sweep(STUDY, **CELL, repetitions=20, out=tmp_path, progress=lambda _, total: totals.add(total))
    assert totals == {4 * 20 * 50}
    assert len(list(tmp_path.glob("checkpoints/?.npz"))) == 4
    assert len(result.study["settings"]) == result.summary().height == 5

    longer = dc.sweep(tmp_path, repetitions=50, out=tmp_path).table
    assert_frame_equal(longer, dc.sweep(STUDY, **CELL, repetitions=50).table)

    (tmp_path / "table.parquet").unlink()
    assert_frame_equal(dc.load(tmp_path, unfinished=True).table, longer)


def test_kept_estimates_are_listed_as_the_table_is():
    result = dc.sweep(STUDY, **CELL, repetitions=20, keep_estimates=True)
    np.testing.assert_allclose(result.estimates.mean(1).ravel(), result.table["mean"])


@pytest.mark.slow
def test_a_comparison_names_each_place_and_ranks_each_setting_once(tmp_path):
    result = dc.compare(STUDY, estimators=["snips"], repetitions=50, out=tmp_path)
    snips = result.table.filter(estimator="snips")
    assert snips["scenario"][2:4].to_list() == ["target_sharpness=2.0", "logging_sharpness=1.0"]

    ratios = np.delete(snips["relative_mse"].to_numpy(), 3)
    assert result.summary().filter(estimator="snips")["relative_mse"].item() == pytest.approx(ratios.prod() ** 0.25)
    assert result.summary("mse").select(LABELS).rows() == LISTED
    assert_frame_equal(dc.compare(tmp_path, out=tmp_path).table, result.table)


def test_a_name_that_holds_a_vector_is_known_again():
    study = resolve({"environment": {"target_weights": [[1.0, 0.0], [0.0, 1.0]]}}).with_scenario_names()
    assert study.with_scenario_names().listing == study.listing


def test_scenarios_and_lists_each_give_a_default():
    study = {
        "environment": {"reward": ["binary", "continuous"]},
        "scenario": [{"name": "short", "rounds": 10}, {"name": "long", "rounds": 20}],
        "vary": {"rounds": "10:40:3", "feature_noise": [dc.LinearBandit().feature_noise]},
    }
    resolved = resolve(study).with_scenario_names()
    assert (len(resolved.listing), len(resolved.settings)) == (16, 12)
    assert resolved.listing[2].labels["scenario"] == "short, reward=binary, rounds=40"
    assert resolved.listing[-1].labels["rounds"] == 20
    assert {each.environment.rounds for each in resolve(study, rounds=7).settings} == {7}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bent(dc.Environment):
    scale: float = 1.0
    bend: Callable = jnp.tanh

    def sample(self, key, rounds):
        return self.scale * self.bend(jax.random.uniform(key, (rounds,), jnp.float32)), jnp.ones(rounds)


def test_an_instance_of_ones_own_class_is_a_default():
    resolved = resolve({"environment": Bent(scale=2.0), "vary": {"scale": np.array([1, 2]), "rounds": [300, 9]}})
    assert resolved.environments == [Bent(scale=1.0), Bent(scale=2.0), Bent(scale=2.0, rounds=9)]
    assert [each.setting for each in resolved.listing] == [0, 1, 1, 2]


def test_a_default_that_the_class_works_out_is_known():
    resolved = resolve({"vary": {"actions": [4, 8], "rounds": [300, 100]}})
    assert [(each.setting, each.labels["actions"]) for each in resolved.listing] == [(0, 4), (1, 8), (1, 8), (2, 8)]


@pytest.mark.slow
def test_functions_are_labelled_by_their_names(tmp_path):
    study = {"environment": Bent(), "vary": {"bend": [jnp.tanh, jnp.sin], "scale": [1, 2]}}
    result = dc.compare(study, estimators=[], repetitions=20, out=tmp_path)
    assert [name.rpartition(".")[2] for name in result.table["bend"]] == ["tanh", "sin", "tanh", "tanh"]
    assert result.study["simulated_as"] == [0, 1, 0, 2]
    assert "sin" in result.to_latex(result.summary("mse"))


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"vary": {"round": [1, 2]}}, "Did you mean 'rounds'"),
        ({"vary": ["rounds"]}, r"\[vary\] must be a section"),
        ({"vary": {"rounds": []}}, "rounds is"),
        ({"vary": {"rounds": [5, 5]}}, "lists a value twice"),
        ({"environment": Bent(), "vary": {"bend": [lambda x: x, lambda x: -x]}}, "two of one name"),
        ({"vary": {"rounds": [5, 6]}, "environment": {"rounds": [7, 8]}}, "one value, the default"),
        ({"vary": {"rounds": list(range(1, 10_002))}}, "the limit is 10,000"),
    ],
)
def test_bad_factors_are_named(study, message):
    with pytest.raises(dc.InputError, match=message):
        resolve(study)


def test_a_damaged_listing_is_refused(tmp_path):
    dc.sweep(STUDY, **CELL, repetitions=20, out=tmp_path)
    manifest = json.loads((tmp_path / "run.json").read_text())
    manifest["study"]["simulated_as"].pop()
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(dc.InputError, match="simulated_as"):
        dc.load(tmp_path)
