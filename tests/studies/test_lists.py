import dataclasses
import itertools

import jax
import numpy as np
import polars as pl
import pytest
from scipy import special, stats

import dcips_jax as dc
from tests.reference import plain

TINY = {"contexts": 2, "rounds": 50}
GRID = {"upper": [1.3, np.inf], "lower": [1.5, np.inf]}


def ranking_outcomes(ranking):
    """Every context, list and pattern of clicks: its chance, and its term as a function of the clip."""
    logging, target, appeal = ranking._draw_problem(ranking.items)
    places = np.arange(ranking.positions)
    ratios = plain.ranking_marginals(target, len(places)) / plain.ranking_marginals(logging, len(places))
    for x, order in itertools.product(range(2), itertools.permutations(range(ranking.items), len(places))):
        chance, rates = plain.list_probability(logging[x], order), appeal[x, list(order)] / (1 + places)
        whole = plain.list_probability(target[x], order) / chance
        w = whole if ranking.estimator == "whole_list" else ratios[x, places, list(order)]
        for clicks in map(np.array, itertools.product((0, 1), repeat=len(places))):
            yield chance * np.where(clicks, rates, 1 - rates).prod() / 2, lambda clip: np.sum(clicks * clip(w))  # noqa: B023


def slate_outcomes(slate):
    logging, target, appeal = slate._draw_problem(slate.slots, slate.actions)
    logging, target, slots = special.softmax(logging, -1), special.softmax(target, -1), range(slate.slots)
    for x, actions in itertools.product(range(2), itertools.product(range(slate.actions), repeat=slate.slots)):
        cell = x, slots, actions
        w = target[cell] / logging[cell]
        yield logging[cell].prod() * appeal[cell].mean() / 2, lambda clip: clip(w).sum() - (slate.slots - 1)  # noqa: B023


@pytest.mark.parametrize(
    ("environment", "outcomes"),
    [
        (dc.Ranking(items=4, positions=3, **TINY), ranking_outcomes),
        (dc.Ranking(items=4, positions=2, estimator="whole_list", **TINY), ranking_outcomes),
        (dc.Slate(slots=3, actions=2, **TINY), slate_outcomes),
    ],
)
def test_sweep_and_theory_match_enumeration_of_every_list(environment, outcomes):
    value = sum(chance * term(lambda w: w) for chance, term in outcomes(environment))
    assert environment.true_values()[0] == pytest.approx(value, rel=1e-12)
    for table in (
        dc.sweep(environment, repetitions=20_000, **GRID).table,
        dc.population_moments(environment, **GRID).table,
    ):
        for row in table.to_dicts():
            clip = np.vectorize(lambda w, row=row: min(max(w, 1 / row["lower"]), row["upper"]))
            chances, terms = np.array([(chance, term(clip)) for chance, term in outcomes(environment)]).T
            mean = chances @ terms
            assert row["bias"] == pytest.approx(mean - value, abs=4 * row["bias_se"] + 1e-9)
            assert row["variance"] == pytest.approx((chances @ terms**2 - mean**2) / 50, abs=4 * row["variance_se"])


@pytest.mark.parametrize(
    "environment", [{"kind": "ranking"}, {"kind": "ranking", "estimator": "whole_list"}, {"kind": "slate"}]
)
def test_a_kind_is_a_whole_study(environment):
    study = {"environment": environment}
    swept, theory = dc.sweep(study, **GRID).table, dc.population_moments(study, **GRID).table
    assert abs(swept["bias"][-1]) < 4 * swept["bias_se"][-1]
    assert ((swept["bias"] - theory["bias"]).abs() < 4 * np.hypot(swept["bias_se"], theory["bias_se"])).all()
    assert theory["upper_bias"][0] < 0 < theory["lower_bias"][0]
    found = dc.search(study, upper=5).table.row(0, named=True)
    assert found["status"] == "ok"
    assert abs(found["bias"]) < 4 * np.sqrt(2) * found["bias_se"]
    compared = dc.compare(study, estimators=["auto"], repetitions=1000).table
    assert compared["relative_mse"][1] < 1


@pytest.mark.parametrize(
    "environment", [dc.Ranking(positions=1), dc.Ranking(positions=1, estimator="whole_list"), dc.Slate(slots=1)]
)
def test_one_position_is_a_bandit(environment):
    def bandit(r, w):
        return dc.dcips(r, w, 1.3, 1.5)

    swept = dc.sweep(environment, repetitions=100, **GRID).table
    compared = dc.compare(environment, estimators=[bandit], repetitions=100).table
    assert swept["mse"][0] == pytest.approx(compared["mse"][1], rel=1e-4)


@pytest.mark.parametrize("structure", ["ranking", "whole-list", "slate"])
def test_a_log_with_one_position_is_a_bandit(structure, log):
    frame = {"reward": log[0], "w": log[1], "list_id": np.arange(400)}
    listed = dc.evaluate(frame, columns={"weight": "w"}, structure=structure).table
    columns = ["estimate", "ci_low", "ci_high"]
    np.testing.assert_allclose(listed[:10, columns], dc.evaluate(*log).table[columns], rtol=1e-7)


LISTS = pl.DataFrame(
    {
        "list_id": ["b", "a", "a", "b", "a"],
        "position": [2, 1, 2, 1, 3],
        "logging_propensity": [0.5, 0.1, 0.5, 0.8, 0.4],
        "target_propensity": [0.75, 0.4, 0.5, 0.2, 0.2],
    }
)


@pytest.mark.parametrize(
    ("structure", "rewards", "ips", "dcips"),
    [
        ("ranking", [1, 1, 0, 1, 1], (4.5, 1.75), (2.5, 2)),
        ("whole-list", [1, 1, 0, 1, 1], (2 * 2, 2 * 0.375), (2 * 2, 2 * 0.5)),
        ("slate", [3, 2, 2, 3, 2], (2 * 3.5, 3 * 0.75), (2 * 1.5, 3 * 1)),
    ],
)
def test_ragged_lists_by_hand(structure, rewards, ips, dcips):
    table = dc.evaluate(LISTS.with_columns(reward=pl.Series(rewards)), upper=2, lower=2, structure=structure).table
    for name, terms in (("ips", ips), ("dcips", dcips)):
        row = table.row(by_predicate=pl.col("estimator") == name, named=True)
        assert row["estimate"] == pytest.approx(np.mean(terms))
        assert row["ci_high"] - row["estimate"] == pytest.approx(1.959964 * np.std(terms, ddof=1) / np.sqrt(2))


def test_self_normalised_forms_by_hand():
    ranked = dict(dc.evaluate(LISTS.with_columns(reward=pl.Series([1, 1, 0, 0, 1]))).table[:, :2].rows())
    assert ranked["snips"] == pytest.approx(4 / 4.25 + 1.5 / 2.5 + (0.5 / 0.5) / 2)  # One list has a third.
    assert ranked["snips_pooled"] == pytest.approx(3 / (7.25 / 5))
    slates = dc.evaluate(LISTS.with_columns(reward=pl.Series([3, 2, 2, 3, 2])), structure="slate").table
    assert dict(slates[:, :2].rows())["snips_slate"] == pytest.approx((2 * 3.5 + 3 * 0.75) / 4.25)


@pytest.mark.parametrize(
    ("changes", "structure", "message"),
    [
        ({"position": [2, 1, 2, 2, 3]}, None, "row 4, column 'position': list 'b' repeats a position"),
        ({"reward": [3, 2, 2, 3, 1]}, "slate", "row 5, column 'reward': list 'a' has rows that disagree"),
        ({"reward": [3, 2, 2, 3, 2]}, None, "--structure slate"),
    ],
)
def test_bad_lists_are_refused_by_name(changes, structure, message):
    with pytest.raises(dc.InputError, match=message):
        dc.evaluate(LISTS.to_dict() | {"reward": [1, 0, 0, 1, 1]} | changes, structure=structure)


def test_intervals_cover_when_clicks_are_correlated_within_a_list():
    """A visitor's mood drives all five clicks. Treating rows as independent must fail, or this shows nothing."""
    rng, covered = np.random.default_rng(0), []
    ratio, rate = np.array([0.6, 1.4]), np.array([0.7, 0.9])
    value = 5 * 0.5 * (0.3 * 0.7 + 0.7 * 0.9)
    for _ in range(600):
        action = rng.integers(2, size=(300, 5))
        clicks = rng.random((300, 5)) < rate[action] * (rng.random((300, 1)) < 0.5)
        frame = {"reward": clicks.ravel(), "w": ratio[action].ravel(), "list_id": np.repeat(np.arange(300), 5)}
        table = dc.evaluate(frame, columns={"weight": "w"}, structure="ranking").table
        table = table.filter(pl.col("estimator").is_in(["ips", "snips", "dcips", "auto", "beta_ips"]))
        terms = 5 * frame["reward"] * frame["w"]
        by_row = abs(terms.mean() - value) < 1.96 * terms.std() / np.sqrt(1500)
        covered.append([*((table["ci_low"] < value) & (value < table["ci_high"])), by_row])
    *ours, by_row = np.mean(covered, 0)
    assert min(ours) >= 0.92 > 0.85 > by_row


@pytest.mark.parametrize("environment", [dc.Ranking(), dc.Ranking(estimator="whole_list"), dc.Slate()])
def test_samplers_agree_with_plain_ones(environment):
    environment = dataclasses.replace(environment, rounds=50_000)
    logs = environment.sample(jax.random.key(0), 50_000), plain.list_sampler(environment)(np.random.default_rng(0))
    terms = [np.reshape(r * np.minimum(w, 3), (50_000, -1))[:, :3] for r, w in logs]
    assert (np.abs(stats.ttest_ind(*terms).statistic) < 4).all()
