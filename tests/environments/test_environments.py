import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import dcips_jax as dc
from tests.reference import plain

RISING = list(np.arange(1, 9) / 9)
SETTINGS = {
    "paper": {},
    "collinear": {"target_weights": [2 * x for x in RISING], "reward_weights": [-x for x in RISING]},
    "zero logging": {"logging_weights": [0] * 8},
    "zero target and reward": {"target_weights": [0] * 8, "reward_weights": [0] * 8, "reward_threshold": -1},
    "no noise": {"feature_noise": 0},
    "two actions": {"actions": 2, "reward_threshold": 0.3},
    "greedy target": {"target_sharpness": np.inf},
    "continuous": {"reward": "continuous", "feature_noise": 0.7},
    "overflowing": {"logging_weights": [900 * x for x in RISING], "target_weights": [800 * x for x in RISING]},
}


def summaries(r, w):
    return np.array([r, r * np.minimum(w, 3), np.minimum(w, 10), r * np.maximum(w, 0.5).clip(max=2), w < 0.31])


@pytest.mark.parametrize("name", SETTINGS)
def test_fast_sampler_and_theory_agree_with_drawing_every_feature(name):
    bandit, rounds = dc.LinearBandit(**SETTINGS[name]), 100_000
    fast = [np.asarray(x, float) for x in bandit.sample(jax.random.key(1), rounds)]
    r, w = literal = plain.linear_log(np.random.default_rng(1), bandit, rounds)
    ours, theirs = summaries(*fast), summaries(*literal)
    error = np.sqrt((ours.var(1) + theirs.var(1)) / rounds)
    assert (np.abs(ours.mean(1) - theirs.mean(1)) <= 4 * error + 1e-6).all()
    assert stats.ks_2samp((fast[0] * fast[1]).round(3), (r * w).round(3), method="asymp").pvalue > 1e-3

    theory = dc.population_moments(bandit, upper=3, lower=2, rounds=1).table.row(0, named=True)
    terms = r * np.clip(w, 0.5, 3)
    for value, sample in (
        (theory["mean"], terms),
        (theory["variance"], (terms - terms.mean()) ** 2),
        (theory["logging_value"], r),
    ):
        assert value == pytest.approx(sample.mean(), abs=4 * stats.sem(sample) + 1e-5)


def test_target_value_is_right_where_the_logging_probability_underflows():
    sharp = dc.population_moments(dc.LinearBandit(logging_sharpness=1e4), upper="2,inf", lower="inf").table
    assert sharp["target_value"][0] == pytest.approx(0.789177, abs=4 * sharp["target_value_se"][0])
    assert sharp["bias"][0] < -0.5
    assert sharp["bias"][1] == 0
    assert sharp["mse"].is_finite().all()


def test_without_noise_the_values_are_finite_sums():
    row = dc.population_moments(dc.LinearBandit(feature_noise=0), upper=3, lower=2).table.row(0, named=True)
    assert row["target_value"] == pytest.approx(special.softmax(RISING[::-1])[[1, 3]].sum(), rel=1e-6)
    assert row["logging_value"] == pytest.approx(special.softmax(RISING)[[1, 3]].sum(), rel=1e-6)


def test_classification_has_the_true_value_of_a_ridge_classifier():
    from sklearn import datasets, linear_model, preprocessing

    features, labels = datasets.load_wine(return_X_y=True)
    design = np.column_stack([preprocessing.scale(features), np.ones(len(labels))])
    scores = linear_model.Ridge(10, fit_intercept=False).fit(design, np.eye(3)[labels]).predict(design)
    accuracy = special.softmax(4 * scores, 1)[np.arange(len(labels)), labels].mean()
    wine = dc.Classification(dataset="wine", target_share=1, target_sharpness=4)
    assert wine.true_values()[0] == pytest.approx(0.1 + 0.8 * accuracy)
    r, w = (np.asarray(x, float) for x in wine.sample(jax.random.key(0), 100_000))
    for value, sample in zip(wine.true_values(), (r * w, r), strict=True):
        assert value == pytest.approx(sample.mean(), abs=4 * stats.sem(sample))


def test_classification_reads_a_users_table(tmp_path):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((60, 2)).round(2)
    labels = np.where(features[:, 0] > 0, "cat", "dog")
    lines = [f"{a};{label};{b};seen".replace(".", ",") for (a, b), label in zip(features, labels, strict=True)]
    (tmp_path / "pets.csv").write_text("\n".join(["x;Species;y;Remarks", *lines]))
    study = '[environment]\nkind = "classification"\ntable = "pets.csv"\nlabel = "species"\n'
    (tmp_path / "pets.toml").write_text(study)
    with pytest.raises(dc.InputError, match=r"line 2, column 'Remarks'.*columns = "):
        dc.sweep(tmp_path / "pets.toml")
    (tmp_path / "pets.toml").write_text(study + 'columns = ["x", "y"]')
    table = dc.population_moments(tmp_path / "pets.toml", upper=2, lower=2).table
    assert table["target_value"][0] == dc.Classification(features=features, labels=labels).true_values()[0]


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (dc.LinearBandit, {"logging_weights": [1, 2], "target_weights": [1, 2, 3]}, "lengths differ"),
        (dc.LinearBandit, {"actions": 1}, "number of actions is 1"),
        (dc.LinearBandit, {"reward_weights": [1, np.nan]}, "reward_weights is nan"),
        (dc.LinearBandit, {"feature_noise": -1}, "feature_noise"),
        (dc.LinearBandit, {"rounds": 0}, "rounds is 0"),
        (dc.Ranking, {"items": 40, "positions": 20}, "limit is 50,000"),
        (dc.Ranking, {"items": 3, "positions": 4}, "positions is 4"),
        (dc.Slate, {"contexts": 10**6}, "limit of 4,000,000"),
        (dc.Classification, {"dataset": "digit"}, "Did you mean 'digits'"),
        (dc.Classification, {"features": [[1], [2]], "labels": [1]}, "shape"),
    ],
)
def test_bad_parameters_are_named(kind, settings, message):
    with pytest.raises(dc.InputError, match=message):
        kind(**settings)


def moved_into_the_package(**declared):
    def sample(self, key, rounds):
        return jax.numpy.full(rounds, self.prize), jax.numpy.ones(rounds)

    members = {"__module__": "dcips_jax.environments.moved", "__annotations__": {"prize": float}, "prize": 1.0}
    kind = type("Moved", (dc.Environment,), members | declared | {"sample": sample})
    return dataclasses.dataclass(frozen=True, kw_only=True)(kind)


@pytest.mark.parametrize("declared", [{}, {"drawing_fields": ("prize",)}])
def test_an_environment_moved_into_the_package_keeps_its_fields(declared):
    environment = moved_into_the_package(**declared)(prize=3.0)
    assert dc.simulate(jax.random.key(0), environment, dc.ips, 2).tolist() == pytest.approx([3, 3])
    assert dc.sweep(environment, upper=1, lower=1, repetitions=2).table["mean"][0] == pytest.approx(3)


def test_a_field_that_is_missing_from_drawing_fields_is_named():
    environment = moved_into_the_package(drawing_fields=())(prize=3.0)
    with pytest.raises(RuntimeError, match="reads prize while drawing"):
        dc.sweep(environment, upper=1, lower=1, repetitions=2)
