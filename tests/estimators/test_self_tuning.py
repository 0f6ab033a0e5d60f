"""Each rule of `self_tuning` against a literal version, on ordinary logs and at its limits."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dcips_jax as dc
from dcips_jax.estimators import catalog
from dcips_jax.estimators.parameters import Form
from dcips_jax.kernels.self_tuned.rules import RULES, shuffles

pytestmark = pytest.mark.usefixtures("x64")

GRID = {"upper": [1, 1.7, 3, 8, 30, np.inf], "lower": [1, 2, 6, np.inf]}
CAPS = [1, 2, 5, 10, 50, 100, np.inf]


def made_up_logs(count, rounds=120):
    """Log-normal weights of several spreads, with clicks that follow them or with long-tailed sales."""
    rng = np.random.default_rng(1)
    for index in range(count):
        spread = rng.uniform(0.3, 2.5)
        weights = np.exp(spread * rng.standard_normal(rounds) - spread**2 / 2)
        clicks = rng.random(rounds) < 0.2 + 0.6 * weights / (1 + weights)
        yield clicks * (rng.pareto(1.5, rounds) if index % 2 else 1.0), weights


def cells_of(grid):
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def variance_of_mean(terms):
    return terms.var(ddof=1) / len(terms)


def literal_slope(terms, reference, key):
    rounds = len(reference)
    estimates = [each.mean() for each in terms]
    widths = [stats.t.ppf(0.9, rounds - 1) * np.sqrt(each.var() / (rounds - 1)) for each in terms]

    accepted = []
    for i in sorted(range(len(terms)), key=lambda index: (-widths[index], -index)):
        if any(abs(estimates[i] - estimates[j]) > widths[i] + (6**0.5 - 1) * widths[j] for j in accepted):
            break
        accepted.append(i)
    return accepted[-1]


def literal_least_mse(terms, reference, key):
    return np.argmin([variance_of_mean(each) + (each.mean() - reference.mean()) ** 2 for each in terms])


def literal_cross_validation(terms, reference, key, mean_of=np.mean):
    rounds = len(reference)
    orders = np.asarray(shuffles(jax.random.key_data(key), rounds))

    scores = []
    for each in terms:
        share = variance_of_mean(each) / (variance_of_mean(each) + variance_of_mean(reference))
        own = max(int(rounds * share + 1e-9), 1)
        losses = [(mean_of(each[order[:own]]) - reference[order[own:]].mean()) ** 2 for order in orders]
        scores.append(np.mean(losses) + np.std(losses, ddof=1) / 10**0.5)
    return np.argmin(scores)


LITERAL = {"slope": literal_slope, "least_mse": literal_least_mse, "cross_validation": literal_cross_validation}


def call(estimator, *log, seed=0):
    if "key" in estimator.__signature__.parameters:
        return estimator(*log, key=jax.random.key(seed))
    return estimator(*log)


def with_interval(terms):
    margin = 1.959963984540054 * terms.std(ddof=1) / len(terms) ** 0.5
    return terms.mean(), terms.mean() - margin, terms.mean() + margin


def own_clip(rewards, weights, upper, lower):
    return with_interval(rewards * jnp.clip(weights, 1 / lower, upper))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("estimator", ["dcips", own_clip])
def test_each_rule_equals_its_literal_version(rule, estimator):
    literal = LITERAL[rule]
    if rule == "cross_validation" and estimator is own_clip:
        literal = functools.partial(literal, mean_of=lambda part: np.resize(part, 120).mean())

    tuned = dc.self_tuning(estimator, GRID, rule)
    cells = cells_of(GRID)
    choices = set()
    for seed, (rewards, weights) in enumerate(made_up_logs(40)):
        terms = [rewards * np.clip(weights, 1 / cell["lower"], cell["upper"]) for cell in cells]
        index = literal(terms, rewards * weights, jax.random.key(seed))
        choices.add(index)

        found = call(tuned, rewards, weights, seed=seed)
        assert {name: float(found[name]) for name in GRID} == cells[index]
        assert found["estimate"] == pytest.approx(terms[index].mean(), rel=1e-12)

        ends = [*with_interval(terms[index])[1:], *with_interval(rewards * weights)[1:]]
        np.testing.assert_allclose([found["low"], found["high"]], [min(ends), max(ends)], rtol=1e-9)
    assert len(choices) >= 5


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", ["switch", "cab"])
def test_an_estimator_with_a_model_is_checked_by_dr(rule, name):
    thresholds = [0.1, 1, 3, 10, 100]
    tuned = dc.self_tuning(name, {f"{name}_threshold": thresholds}, rule)

    for seed in range(10):
        log = dc.LinearBandit(model_quality=0.3).sample_log(jax.random.key(seed), 200)
        log = jax.tree.map(lambda array: np.asarray(array, int if array.dtype.kind == "i" else float), log)
        direct = (log.target_policy * log.predicted_rewards).sum(1) / log.target_policy.sum(1)
        residuals = log.rewards - log.predicted_rewards[np.arange(200), log.actions]

        terms = []
        for most in thresholds:
            reached = (np.minimum(log.target_policy, most * log.logging_policy) * log.predicted_rewards).sum(1)
            switch = direct + log.weights * (log.weights <= most) * residuals
            terms.append(switch if name == "switch" else direct - reached + log.rewards * np.minimum(log.weights, most))

        index = LITERAL[rule](terms, direct + log.weights * residuals, jax.random.key(seed))
        assert call(tuned, log, seed=seed)["estimate"] == pytest.approx(terms[index].mean(), rel=1e-9)


def test_cross_validation_fits_a_ratio_to_its_own_rounds():
    caps = [1, 3, 10, 100]
    tuned = dc.self_tuning("capped_snips", {"upper": caps}, "cross_validation", reference="snips")

    for seed, (rewards, weights) in enumerate(made_up_logs(15)):
        capped = [np.minimum(weights, cap) for cap in caps]
        values = [np.average(rewards, weights=each) for each in capped]
        variances = []
        for each in [*capped, weights]:
            variances.append(variance_of_mean(each * (rewards - np.average(rewards, weights=each)) / each.mean()))

        scores = []
        for each, variance in zip(capped, variances, strict=False):
            count = max(int(120 * variance / (variance + variances[-1]) + 1e-9), 1)
            losses = []
            for own, rest in (np.split(order, [count]) for order in np.asarray(shuffles(np.uint32([0, seed]), 120))):
                value = np.average(rewards[own], weights=each[own])
                losses.append((value - np.average(rewards[rest], weights=weights[rest])) ** 2)
            scores.append(np.mean(losses) + stats.sem(losses))
        assert call(tuned, rewards, weights, seed=seed)["estimate"] == pytest.approx(values[np.argmin(scores)])


def test_the_shuffles_are_permutations_that_follow_the_key():
    orders = np.concatenate([shuffles(np.uint32([0, seed]), 50) for seed in (0, 1)])
    np.testing.assert_array_equal(np.sort(orders), np.tile(np.arange(50), (20, 1)))
    assert len(np.unique(orders, axis=0)) == 20
    with jax.enable_x64(False):
        np.testing.assert_array_equal(shuffles(np.uint32([0, 0]), 50), orders[:10])


def test_slope_on_cips_is_cips_slope():
    tuned = dc.self_tuning("cips", {"upper": CAPS})
    for rewards, weights in made_up_logs(60):
        assert tuned(rewards, weights)["estimate"] == pytest.approx(float(dc.estimators.cips_slope(rewards, weights)))


LIMITS = {
    "one round": ([1.0], [4.0]),
    "two rounds": ([1.0, 0.0], [4.0, 0.1]),
    "equal weights": ([1.0, 0, 0, 1, 1, 0], [1.0] * 6),
    "equal rounds": ([1.0] * 6, [1.0] * 6),
    "no rewards": ([0.0] * 6, [0.1, 0.3, 1, 1, 2, 40]),
    "no weights": ([1.0, 0, 0, 1, 1, 0], [0.0] * 6),
    "a huge weight": ([1.0, 0, 0, 1, 1, 0], [1e30, 0.3, 1, 1, 2, 0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("estimator", ["dcips", own_clip])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_rule_answers_at_the_limits(rule, estimator, dtype):
    with jax.enable_x64(dtype is np.float64):
        tuned = dc.self_tuning(estimator, GRID, rule)
        for name, log in LIMITS.items():
            rewards, weights = np.array(log, dtype)
            found = call(tuned, rewards, weights)
            at_choice = np.mean(rewards * np.clip(weights, 1 / found["lower"], found["upper"]))
            assert np.isfinite(found["estimate"]), name
            assert found["estimate"] == pytest.approx(at_choice, rel=1e-6), name


def numeric_parameters(definition):
    return [each for each in definition.parameters if each.value.form not in (Form.CAPS, Form.NAME)]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, each in catalog.ESTIMATORS.items() if numeric_parameters(each)])
def test_every_built_in_reports_its_own_value_at_its_choice(name):
    definition = catalog.ESTIMATORS[name]
    grid = {}
    for parameter in numeric_parameters(definition):
        start = parameter.value.start or parameter.value.default
        grid[parameter.keyword] = [start, 1.2 * start]

    log = dc.LinearBandit(model_quality=0.5).sample_log(jax.random.key(0), 60)
    arguments = [log] if definition.needs_model or definition.needs_whole_log else [log.rewards, log.weights]
    found = call(dc.self_tuning(name, grid, "cross_validation"), *arguments)

    expected = getattr(dc.estimators, name)(*arguments, **{keyword: found[keyword] for keyword in grid})
    assert found["estimate"] == pytest.approx(float(expected), rel=1e-5)
    assert found["low"] < found["estimate"] < found["high"]


@pytest.mark.parametrize("rule", RULES)
def test_a_candidate_that_fails_is_passed_over(rule):
    rewards = np.array([1.0, -1, 0, 1, 1, 0, 1, 0])
    weights = np.array([2.0, 4, 0.1, 0.5, 0.3, 0.5, 0.2, 0.4])
    found = call(dc.self_tuning("logarithmic_smoothing", {"smoothing_lambda": [1, 0.1, 0.5]}, rule), rewards, weights)
    assert found["smoothing_lambda"] == 0.1


def test_it_is_pure(log):
    tuned = dc.self_tuning("dcips", GRID, "least_mse")
    rewards, weights = (column.reshape(4, -1) for column in log)
    found = jax.jit(jax.vmap(tuned))(rewards, weights)
    assert found["estimate"][2] == pytest.approx(float(tuned(rewards[2], weights[2])["estimate"]))

    slopes = jax.grad(lambda rewards: tuned(rewards, weights[2])["estimate"])(rewards[2])
    np.testing.assert_allclose(slopes, np.clip(weights[2], 1 / found["lower"][2], found["upper"][2]) / 100)


def test_a_users_names_branches_details_and_key_pass_through(log):
    def mine(rewards, weights, form, upper, key, scale=1.0):
        kept = weights if upper > 5 else jnp.minimum(weights, upper)
        terms = scale * rewards * (kept if form == "clip" else 0 * kept)
        triple = dict(zip(("estimate", "low", "high"), with_interval(terms), strict=True))
        return triple | {"drawn": jax.random.uniform(key), "twice": 2 * upper}

    tuned = dc.self_tuning(mine, {"form": ["zero", "clip"], "upper": [1.0, 9.0]}, "least_mse")
    found = tuned(*log, key=jax.random.key(3))
    assert (found["form_index"], found["upper"], found["twice"]) == (1, 9, 18)
    assert found["drawn"] == jax.random.uniform(jax.random.key(3))
    assert tuned(*log, jax.random.key(3), scale=4.0)["estimate"] == 0


@pytest.mark.parametrize(
    "function",
    [
        lambda rewards, weights, upper: dc.cips(rewards, weights, upper),
        lambda rewards, weights, upper: {"estimate": rewards.mean(), "low": upper * 0},
    ],
)
def test_a_function_without_an_interval_is_told_what_it_lacks(function, log):
    with pytest.raises(dc.InputError, match=r"no two-sided interval.* Return \(estimate, low, high\)"):
        dc.self_tuning(function, {"upper": CAPS})(*log)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {}}, "A rule needs a grid"),
        ({"grid": [1, 2]}, "A rule needs a grid"),
        ({"grid": {"uper": [1, 2]}}, "Did you mean 'upper'"),
        ({"grid": {"upper": [0.5]}}, "at least 1"),
        ({"grid": {"upper": "1:9:100", "lower": "1:9:100"}}, "10,000 cells, and a rule chooses among at most 4,096"),
        ({"rule": "slop"}, "Did you mean 'slope'"),
        ({"reference": "cips"}, "Unknown reference"),
        ({"estimator": "snips"}, "snips takes no parameter"),
        ({"estimator": own_clip, "grid": {"upper": CAPS}}, "own_clip needs lower"),
        ({"estimator": lambda r, w, low: 0.0, "grid": {"low": [1]}}, "entry called low"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(dc.InputError, match=message):
        dc.self_tuning(**{"estimator": "dcips", "grid": GRID} | arguments)


def test_a_log_without_a_model_is_refused():
    log = dc.LinearBandit().sample_log(jax.random.key(0), 10)
    with pytest.raises(dc.InputError, match="predicted_rewards"):
        dc.self_tuning("switch", {"switch_threshold": [1, 2]})(log)
