"""The choice among target policies, against a literal loop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dcips_jax as dc

pytestmark = pytest.mark.slow

BANDIT = {"kind": "synthetic", "rounds": 50, "actions": 3}
EXPLORATIONS = [0.1, 0.3, 0.5, 0.9]


def blind(rewards, weights):
    return rewards.mean()


def coarse(rewards, weights):
    return jnp.round(4 * dc.ips(rewards, weights)) / 4


def fragile(rewards, weights):
    return jnp.where(rewards[0] > 0, rewards.mean(), jnp.nan)


def compared(study, **options):
    return dc.compare(study, **{"estimators": [], "repetitions": 200, "keep_estimates": True} | options)


def literal_terms(rows):
    terms = {"best_rate": [], "regret": [], "rank_correlation": []}
    for of_log in rows.partition_by("repetition"):
        estimates = of_log["estimate"].to_numpy()
        values = of_log["target_value"].to_numpy()
        picked = values[estimates == estimates.max()]
        terms["best_rate"].append(np.mean(picked == values.max()))
        terms["regret"].append(values.max() - picked.mean())
        terms["rank_correlation"].append(stats.spearmanr(estimates, values).statistic if np.ptp(estimates) else 0)
    return {name: np.array(term) for name, term in terms.items()}


@pytest.mark.parametrize("problems", [None, 20])
def test_the_measures_are_those_of_a_loop(problems):
    study = {"environment": BANDIT | {"logging_sharpness": [-1, 2], "target_exploration": EXPLORATIONS}}
    result = compared(study, estimators=["snips", blind, coarse], problems=problems)
    found = result.selection(among="target_exploration")
    assert found.columns[:3] == ["logging_sharpness", "estimator", "best_rate"]
    assert found.height == 8

    for row in found.iter_rows(named=True):
        rows = result.repetitions.filter(logging_sharpness=row["logging_sharpness"], estimator=row["estimator"])
        for name, term in literal_terms(rows).items():
            units = term if problems is None else term.reshape(-1, problems).mean(0)
            assert row[name] == pytest.approx(term.mean(), abs=1e-12)
            assert row[f"{name}_se"] == pytest.approx(stats.sem(units), abs=1e-12)
    assert found.filter(estimator="blind").select("best_rate", "rank_correlation").rows() == [(0.25, 0)] * 2


def test_only_its_own_factor_gives_the_candidates():
    vary = {"logging_sharpness": [-1, 2], "target_exploration": EXPLORATIONS}
    found = compared({"environment": BANDIT, "vary": vary}).selection("target_exploration")
    alone = compared({"environment": BANDIT | {"target_exploration": EXPLORATIONS}}).selection("target_exploration")
    assert found.select("varied", "logging_sharpness", "candidates").rows() == [("target_exploration", -1, 4)]
    # With a fifth setting, the true values come from a smaller sample.
    assert found["regret"].item() == pytest.approx(alone["regret"].item(), abs=1e-6)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shifted(dc.Environment):
    shift: float = 0.5
    scale: float = 1.0

    def sample(self, key, rounds):
        actions = jax.random.normal(key, (rounds,), jnp.float32)
        return self.scale * actions, jnp.exp(self.shift * actions - self.shift**2 / 2)

    def true_values(self):
        return self.scale * self.shift, 0.0


def test_named_scenarios_of_ones_own_class_have_the_closed_form():
    """With one round, the larger shift s wins if a (exp(s a - s^2 / 2) - 1) > 0: unless 0 < a < s / 2."""

    def first_round(rewards, weights):
        return rewards[0] * weights[0]

    study = {"same": Shifted(shift=0.0), "better": Shifted(shift=1.0)}
    _, row, failed = compared(study, estimators=[first_round, fragile], repetitions=4000).selection().to_dicts()
    wrong = stats.norm.cdf(0.5) - 0.5
    assert row["best_rate"] == pytest.approx(1 - wrong, abs=4 * row["best_rate_se"])
    assert row["regret"] == pytest.approx(wrong, abs=4 * row["regret_se"])
    assert np.isnan([failed["best_rate"], failed["regret"], failed["rank_correlation"]]).all()


def test_equal_policies_and_no_rewards_have_no_wrong_choice():
    for pair in [(Shifted(), Shifted()), (Shifted(scale=0.0), Shifted(scale=0.0, shift=0.1))]:
        (row,) = compared(dict(zip("ab", pair, strict=True)), repetitions=1).selection().iter_rows(named=True)
        assert (row["best_rate"], row["regret"]) == (1, 0)
        assert np.isnan([row["rank_correlation"], row["regret_se"]]).all()


@pytest.mark.parametrize(
    ("section", "among", "message"),
    [
        ({"target_weights": np.eye(4)[:2]}, "target_weights", r"'target_weights=\[1.0, 0.0, .* and .* rewards"),
        ({"logging_sharpness": [1, 1.01]}, "logging_sharpness", "'logging_sharpness=1.01' differ .* actions"),
        ({"rounds": [50, 300]}, "rounds", "logged rounds"),
        ({"kind": Shifted, "scale": [1, 2]}, "scale", "logged rewards"),
        ({"target_sharpness": [1, 2]}, "sharpness", "Did you mean 'target_sharpness'"),
        ({}, "scenario", "nothing to choose among"),
    ],
)
def test_settings_of_other_logs_are_refused_by_name(section, among, message):
    with pytest.raises(dc.InputError, match=message):
        compared({"environment": section}, repetitions=5).selection(among)


def test_it_asks_for_the_estimates():
    with pytest.raises(dc.InputError, match="keep_estimates=True"):
        compared(dc.LinearBandit(), keep_estimates=False).selection()
