"""An estimator is declared once, and cannot be half declared."""

import inspect

import jax.numpy as jnp
import pytest

import dcips_jax as dc
from dcips_jax.estimators import catalog, modelled, rivals
from dcips_jax.estimators.definition import Definition
from dcips_jax.estimators.estimating import estimate
from dcips_jax.estimators.parameters import EVALUATE_PARAMETERS, Form, Parameter
from dcips_jax.inference import fitting
from dcips_jax.inference.blocks import Columns
from dcips_jax.inference.dense import DenseBlocks
from dcips_jax.inference.student import Quantiles

NUMBERS = [parameter for parameter in EVALUATE_PARAMETERS if parameter.value.form is Form.NUMBER]
OF_MEANS = tuple(name for name, each in catalog.ESTIMATORS.items() if each.is_made_of_means)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "needs a statistic"),
        ({"statistic": rivals.subgaussian}, "declares the parameters"),
        ({"statistic": rivals.snips, "parameters": (Parameter.UPPER,)}, "declares the parameters"),
        ({"function": dc.cips}, "declares the parameters"),
        ({"function": dc.ips, "needs_model": True}, "only a statistic"),
    ],
)
def test_a_half_declared_estimator_is_refused(fields, message):
    with pytest.raises(TypeError, match=message):
        Definition(name="new", **fields)


def test_the_catalogue_refuses_a_spare_parameter_and_a_repeated_name():
    entries = list(catalog.ESTIMATORS.values())
    with pytest.raises(TypeError, match="SWITCH_THRESHOLD"):
        catalog.by_name(each for each in entries if each.name != "switch")
    with pytest.raises(TypeError, match="two estimators called ips"):
        catalog.by_name([*entries, entries[0]])


def test_an_undeclared_reward_model_is_named(log, monkeypatch):
    monkeypatch.setitem(catalog.ESTIMATORS, "new", Definition(name="new", statistic=modelled.direct))
    with pytest.raises(TypeError, match="needs_model=True"):
        dc.evaluate(*log, estimators="new")


@pytest.mark.slow
@pytest.mark.parametrize("parameter", NUMBERS, ids=lambda parameter: parameter.keyword)
def test_a_parameter_is_a_keyword_and_a_flag_that_moves_its_estimator(parameter, cli, data):
    assert parameter.keyword in inspect.signature(dc.evaluate).parameters
    names = [name for name, each in catalog.ESTIMATORS.items() if parameter in each.parameters]
    command = [
        "evaluate",
        data / "clean.csv",
        "--constant-model=0.5",
        "--format=csv",
        f"--estimators={','.join(OF_MEANS)}",
    ]
    flag = "--" + parameter.keyword.replace("_", "-")
    value = min(max(0.37, parameter.value.low), parameter.value.high)

    by_default = cli(*command).out.splitlines()
    given = cli(*command, flag, value).out.splitlines()
    assert [line.partition(",")[0] for line in given if line not in by_default] == names


def touches_rows_only_through_means(name, log, monkeypatch, among=OF_MEANS):
    """Then neither a block's padding nor the rows that stand in once the sums are known can move the value."""
    table = dc.evaluate(*log, estimators=among, constant_model=0.5).table
    padded = table.filter(estimator=name)["estimate"].item()

    rewards, weights = (jnp.asarray(column)[:, None] for column in log)
    model = jnp.full_like(rewards, 0.5)
    blocks = DenseBlocks(columns=Columns(rewards, weights, predicted=model, predicted_target=model))
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "_stand_in_columns", lambda _: Columns(*jnp.full((4, 1, 1), 0.123)))
        whole = estimate(blocks, {name: {}}, Quantiles.for_units(len(rewards)))[name].value
    return whole == pytest.approx(padded, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_MEANS)
def test_a_statistic_touches_rows_only_through_means(name, log, x64, monkeypatch):
    assert touches_rows_only_through_means(name, log, monkeypatch), "Use log.mean, and no other sum over rows."


@pytest.mark.slow
@pytest.mark.parametrize(
    "statistic",
    [
        lambda log: jnp.mean(log.rewards * log.weights),
        lambda log: log.mean_term(log.rewards * log.weights / log.weights.mean()),
    ],
    ids=["outside", "inside"],
)
def test_another_sum_over_rows_is_caught(statistic, log, x64, monkeypatch):
    monkeypatch.setitem(catalog.ESTIMATORS, "new", Definition(name="new", statistic=statistic))
    assert not touches_rows_only_through_means("new", log, monkeypatch, among="new")


def test_an_unknown_keyword_is_a_type_error(log):
    for keyword in ("temperature", "uper"):
        with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'"):
            dc.evaluate(*log, **{keyword: 2})


def test_all_names_what_it_did_in_every_saved_run():
    released = "ips snips cips dcips auto beta_ips truncated subgaussian log_smoothing tuned capped_snips"
    assert catalog.expand("all") == [*released.split(), "empirical_likelihood", "psis"]
