import json

import numpy as np
import pytest

import dcips_jax as dc
from tests.reference import plain


def estimate(name, rewards, weights):
    return dc.evaluate(rewards, weights, estimators=["capped_snips", "tuned", name]).table.filter(estimator=name)[
        "estimate"
    ][0]


@pytest.mark.parametrize("name", ["light", "heavy", "short of weight", "tied", "tiny"])
def test_agreement_with_vw_estimators_and_arviz(name, data, x64):
    peer = json.loads((data / "more_peer_values.json").read_text())["rivals"][name]
    rng, rounds, spread = np.random.RandomState(peer["seed"]), peer["rounds"], peer["spread"]
    w = peer["shift"] * np.exp(spread * rng.randn(rounds) - spread**2 / 2)
    r = (rng.rand(rounds) < w / (1 + w)) * rng.rand(rounds)
    w = np.round(w * 2) / 2 if name == "tied" else w
    assert estimate("empirical_likelihood", r, w) == pytest.approx(peer["empirical_likelihood"], rel=1e-9)
    # Which of two equal weights is smoothed to the larger value is up to the sort, so both extremes are tried.
    low, high = (estimate("psis", r[order], w[order]) for order in (r.argsort(), (-r).argsort()))
    assert low - 1e-10 < peer["psis"] < high + 1e-10
    assert high - low < (0.02 if name == "tied" else 1e-10)
    assert estimate("capped_snips", r, w) == pytest.approx(np.average(r, weights=w.clip(max=rounds ** (1 / 3))))


def test_tuned_is_its_literal_form_in_any_unit():
    for seed, threshold in enumerate((0, 1.5, 2.2)):
        r, w = plain.linear_log(np.random.default_rng(seed), dc.LinearBandit(reward_threshold=threshold), 2000)
        assert estimate("tuned", r, w) == pytest.approx(plain.tuned(r, w), rel=1e-9)
        assert estimate("tuned", 7 - 1e6 * r, w) == pytest.approx(7 - 1e6 * plain.tuned(r, w), rel=1e-9)


@pytest.mark.parametrize(
    ("r", "w"),
    [([1.0], [2.0]), ([0.0] * 30, [1.0, 2.0] * 15), ([1.0, 0] * 15, [1.0] * 30), ([1.0, 0] * 15, [0.0] * 30)],
)
def test_degenerate_logs_give_numbers(r, w):
    table = dc.evaluate(r, w, estimators="all").table
    assert table["estimate"].is_finite().all(ignore_nulls=False)
    assert len(r) > 1 or table["ci_low"].is_null().all()
