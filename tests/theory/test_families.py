"""True values that are integrated a family at a time, and only as far as a study needs."""

import logging

import jax
import numpy as np
import pytest
from polars.testing import assert_frame_equal
from scipy.stats import norm, qmc

import dcips_jax as dc
from dcips_jax.engine.folder import RunFolder
from dcips_jax.environments.flaws import NO_FLAWS
from dcips_jax.environments.simulator import Population
from dcips_jax.environments.sobol import sobol_words
from dcips_jax.environments.streams import Sampler
from dcips_jax.studies.montecarlo import families as study_families
from dcips_jax.theory import families
from dcips_jax.theory.families import Member, integrate_family
from dcips_jax.theory.integral import integrate, truth
from dcips_jax.theory.outline import thinned

ROUNDS = 2000 * 300


def member(environment, rounds=ROUNDS):
    return Member(Sampler.of(environment, 0).simulator, rounds, is_declared=False)


def study_of(settings):
    return {"environment": {"target_sharpness": np.linspace(1, 2, settings).tolist()}}


@pytest.fixture(autouse=True)
def nothing_kept(monkeypatch):
    monkeypatch.setattr(families, "_kept", {})


def test_the_parts_of_a_net_are_scipys_longer_net():
    key = np.array([1, 2], np.uint32)
    words = np.hstack([sobol_words(key, 5, 3, part) for part in range(64)])
    points = (words ^ words[:, :1]).T / 2**32
    np.testing.assert_array_equal(points, qmc.Sobol(5, scramble=False).random_base2(9))


@pytest.mark.parametrize("kind", [dc.LinearBandit, dc.Synthetic])
def test_a_member_is_the_same_in_any_family(kind):
    family = [member(kind(target_sharpness=each), rounds) for each, rounds in [(1, 1e5), (9, 2e7), (3, 2e6)]]
    together = integrate_family(family)
    assert len({integral.pieces for integral in together}) > 1

    families._kept.clear()
    for each, integral in zip(family, together, strict=True):
        jax.tree.map(np.testing.assert_array_equal, integrate_family([each])[0], integral)


def test_the_errors_are_as_stated_and_small_beside_the_studys():
    """A uniform target picks a score of variance 1/2 around 1/2 for two actions in eight, and around 0 otherwise."""
    thresholds = np.linspace(-1, 2, 16)
    exact = 0.25 * norm.sf(thresholds, 0.5, 0.5**0.5) + 0.75 * norm.sf(thresholds, 0, 0.5**0.5)
    integrals = integrate_family([member(dc.LinearBandit(target_sharpness=0, reward_threshold=x)) for x in thresholds])
    found = [truth(integral, NO_FLAWS, None) for integral in integrals]

    for values, value in zip(found, exact, strict=True):
        assert abs(values.target_value - value) < 4 * values.target_value_se
        assert values.target_value_se < 0.3 * np.sqrt(values.logging_value * (1 - values.logging_value) / ROUNDS)
    assert np.median([integral.pieces for integral in integrals]) <= 8


def test_a_sample_that_has_met_no_reward_goes_on():
    (integral,) = integrate_family([member(dc.LinearBandit(reward_threshold=100))])
    assert integral.pieces == 64


@pytest.mark.parametrize(("settings", "rounds", "is_best"), [(4, 300, True), (5, 300, False), (5, 10**5, True)])
def test_a_few_settings_and_a_large_study_have_the_most_exact_values(settings, rounds, is_best):
    table = dc.sweep(study_of(settings), upper=2, lower=2, rounds=rounds, repetitions=2).table
    gap = abs(table["target_value"][0] - dc.true_values(dc.LinearBandit()).target)
    assert gap < 1e-9 if is_best else 1e-9 < gap < 3e-4


@pytest.mark.slow
def test_a_repeat_of_many_settings_integrates_nothing(monkeypatch):
    study = study_of(70)
    first = dc.sweep(study, upper=2, lower=2, repetitions=10).table
    monkeypatch.setattr(families, "_draw_pieces", None)
    assert dc.sweep(study, upper=2, lower=2, repetitions=10).table.equals(first)


def test_only_the_latest_integrals_are_kept(monkeypatch):
    monkeypatch.setattr(families, "_KEPT_INTEGRALS", 2)
    integrals = integrate_family([member(dc.LinearBandit(target_sharpness=each)) for each in (1, 2, 3)])
    assert list(map(id, families._kept.values())) == list(map(id, integrals[1:]))


def test_a_new_shape_of_table_compiles_nothing(compilations):
    recommender = dc.Recommender(contexts=37, actions=11, revenue_spread=1)
    means = integrate(Sampler.of(recommender, 0).simulator).replicates.means
    assert means.weighted_reward.mean() == pytest.approx(recommender.true_values()[0], rel=1e-6)
    assert compilations == []


@pytest.mark.parametrize("thin", [thinned, jax.jit(thinned)])
def test_thinning_counts_each_extreme_round_once(thin):
    random = np.random.RandomState(0)
    weights = random.lognormal(0, 2, (61_000, 1)).astype(np.float32)
    rewards = weights * random.lognormal(0, 1, weights.shape).astype(np.float32)
    kept = jax.device_get(thin(Population.of_rounds(rewards, weights)))

    assert kept.mass.sum() == pytest.approx(1, abs=0.01)
    for column, kept_column in [(weights, kept.weights), (rewards, kept.rewards)]:
        level = np.sort(column[:, 0])[-150]
        assert kept.mass[kept_column[:, 0] >= level].sum() == pytest.approx(150 / 61_000, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "options", "is_run_again"),
    [
        (dc.sweep, {"upper": 2, "lower": 2}, False),
        (dc.sweep, {"upper": 2, "lower": 2, "measures": "all"}, True),
        (dc.compare, {"estimators": ["snips"]}, True),
    ],
)
def test_a_longer_run_repeats_only_the_sums_that_its_true_value_moves(command, options, is_run_again, tmp_path, caplog):
    caplog.set_level(logging.INFO, "dcips_jax")
    short = command(study_of(5), repetitions=1000, out=tmp_path, **options).table
    extended = command(study_of(5), repetitions=20_000, out=tmp_path, **options).table

    assert short["target_value"][0] != extended["target_value"][0]
    assert ("are run again" in caplog.text) == is_run_again
    assert_frame_equal(extended, command(study_of(5), repetitions=20_000, **options).table, rel_tol=1e-9)


@pytest.mark.slow
def test_a_folder_that_saved_no_true_value_goes_on_with_the_most_exact(tmp_path, monkeypatch):
    """Format 1 took the largest sample for any number of settings, and did not save what it gave."""
    options = {"study": study_of(5), "estimators": ["snips"]}
    with monkeypatch.context() as patch:
        patch.setattr(study_families, "_FEW_SETTINGS", 5)
        expected = dc.compare(repetitions=60, **options).table
        dc.compare(repetitions=40, out=tmp_path, **options)

    folder = RunFolder(tmp_path)
    for setting in range(5):
        saved = folder.read_checkpoint(setting)
        del saved.fixed["truth"]
        folder.replace_checkpoint(setting, saved)
    assert_frame_equal(dc.compare(repetitions=60, out=tmp_path, **options).table, expected, rel_tol=1e-9)
