import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import dcips_jax as dc
from tests.reference import plain

REAL = Path(__file__).parents[3] / "shared" / "data" / "open-bandit"


def estimates(evaluation):
    return dict(evaluation.table.select("estimator", "estimate").rows())


@pytest.mark.skipif(not REAL.exists(), reason="the Open Bandit Dataset samples are not beside the project")
@pytest.mark.parametrize(
    ("file", "target"), [("bts_men.csv", "uniform"), ("random_men.csv", REAL / "bts_men_policy.csv")]
)
def test_agreement_with_obp_and_vw_estimators(file, target, data, cli):
    (peers,) = (x for name, x in json.loads((data / "peer_values.json").read_text()).items() if name.startswith(file))
    flags = ["--constant-model=0.005", "--subgaussian-lambda=0.1", "--switch-threshold=2", "--shrinkage-lambda=10"]
    ours = {}
    for upper in (1, 2, 5):
        arguments = [REAL / file, "--target", target, "--upper", upper, "--slope-candidates=1,2,5,10,50,100"]
        table = pl.read_csv(io.StringIO(cli("evaluate", *arguments, *flags, "--format=csv").out))
        found = dict(table.select("estimator", "estimate").rows())
        ours[f"cips_upper_{upper}"] = found["cips"]
    ours |= {
        "ips": found["ips"],
        "snips": found["snips"],
        "subgaussian_lambda_0.1": found["subgaussian"],
        "dr_constant_model_0.005": found["dr"],
        "switch_dr_constant_model_0.005_threshold_2": found["switch"],
        "shrinkage_dr_constant_model_0.005_lambda_10": found["shrinkage"],
        "cips_slope_over_1_2_5_10_50_100": found["cips_slope"],
    }
    assert ours == pytest.approx(peers["obp 0.5.7"], rel=1e-9, abs=0)
    vw = peers["vw-estimators 0.2.2"]
    assert (found["ips"], found["snips"]) == pytest.approx((vw["ips"], vw["snips"]), rel=1e-9, abs=0)
    assert list(table.select("ci_low", "ci_high").row(0)) == pytest.approx(vw["gaussian_interval_95"], rel=1e-6)


@pytest.mark.parametrize(
    ("file", "expected", "said"),
    [
        ("clean", {"ips": 2.40625, "cips": 0.90625, "dcips": 1.0}, "Poor overlap"),
        ("spreadsheet_export", {"ips": 2.40625, "cips": 0.90625, "dcips": 1.0}, "Poor overlap"),
        ("deterministic_target", {"ips": 0.5, "dcips": 0.75}, "floor lifts these rows, which the target never plays"),
        ("negative_rewards", {"ips": -11 / 12, "dcips": 4 / 3}, "sign of the bias from clipping is no longer known"),
        ("named_actions", {"ips": 0.7, "dcips": 0.625}, "Poor overlap"),
        ("zero_logging_propensity", None, "line 3, column 'logging_propensity'"),
        ("missing_propensity", None, "line 4, column 'logging_propensity'"),
    ],
)
def test_the_small_logs(file, expected, said, data, cli):
    target = ["--target", data / "named_actions_policy.csv"] * (file == "named_actions")
    done = cli("evaluate", data / f"{file}.csv", "--upper", 2, "--lower", 2, "--format", "json", *target)
    assert said in done.err
    assert done.code == (0 if expected else 2)
    if expected:
        report = json.loads(done.out)
        assert said in " ".join(report["warnings"])
        assert {
            row["estimator"]: row["estimate"] for row in report["table"] if row["estimator"] in expected
        } == pytest.approx(expected)


@pytest.mark.parametrize("wrap", [dict, pl.DataFrame, pl.LazyFrame, pd.DataFrame])
def test_frames_and_column_names(wrap):
    frame = wrap(
        {"colour": ["red", "blue", "red"], "Sale": [True, False, True], "p": [0.5, 0.25, 0.125], "x": [None] * 3}
    )
    columns = {"reward": "sale", "logging": "p", "action": "colour"}
    assert estimates(dc.evaluate(frame, columns=columns, target={"red": 0.75, "blue": 0.25}))["ips"] == 2.5
    assert estimates(dc.evaluate(frame, columns=columns, target="uniform"))["ips"] == pytest.approx(5 / 3)
    assert estimates(dc.evaluate(frame, columns=columns, target="uniform", actions=10))["ips"] == pytest.approx(1 / 3)


def test_obp_feedback_with_a_reward_model():
    rng, n = np.random.default_rng(0), 400
    policy, model = rng.dirichlet(np.ones(4), (n, 2)).transpose(0, 2, 1), rng.random((n, 4, 2))
    action, position, r = rng.integers(4, size=n), rng.integers(2, size=n), rng.integers(2, size=n)
    feedback = {"n_rounds": n, "action": action, "position": position, "reward": r, "pscore": np.full(n, 0.25)}
    feedback["context"] = rng.random((n, 3))
    found = estimates(dc.evaluate(feedback, action_dist=policy, predictions=model, upper=2, lower=3))
    w = np.array([4 * policy[i, action[i], position[i]] for i in range(n)])
    residual = r - [model[i, action[i], position[i]] for i in range(n)]
    direct = np.mean([policy[i, :, position[i]] @ model[i, :, position[i]] for i in range(n)])
    assert found["ips"] == pytest.approx(np.mean(w * r))
    assert found["dm"] == pytest.approx(direct)
    assert found["dr"] == pytest.approx(direct + np.mean(w * residual))
    assert found["dr_dcips"] == pytest.approx(direct + plain.dcips(residual, w, 2, 3))
    with pytest.raises(dc.InputError, match="not a distribution"):
        dc.evaluate(feedback, action_dist=policy / 2)


def test_diagnostics():
    w = np.random.default_rng(0).pareto(1.5, 20_001) + 1
    result = dc.evaluate(np.arange(20_001) % 2, w / 6, upper=2, lower=4)
    facts = result.diagnostics
    assert facts["tail_index"] == pytest.approx(1.5, abs=4 * 1.5 / np.sqrt(424))
    assert facts["effective_sample_size"] == pytest.approx(w.sum() ** 2 / (w @ w))
    assert (facts["share_capped"], facts["share_floored"]) == (np.mean(w > 12), np.mean(w < 1.5))
    assert [text in " ".join(result.warnings) for text in ("far from 1", "heavy-tailed", "Poor overlap")] == [True] * 3
    grid = result.surface([1, 3, np.inf], [2, np.inf])
    expected = [plain.dcips(np.arange(20_001) % 2, w / 6, *cell) for cell in grid.select("upper", "lower").rows()]
    np.testing.assert_allclose(grid["estimate"], expected, rtol=1e-12)
    np.testing.assert_allclose(result.path([1, 3, np.inf], 2)["estimate"], expected[::2], rtol=1e-12)
    assert result.histogram()["count"].sum() == 20_001


def test_warnings_for_a_tabular_policy():
    rng, logging = np.random.default_rng(0), np.array([0.5, 0.3, 0.15, 0.05])
    action = rng.choice(4, 2000, p=logging)
    log = {"action": action, "reward": rng.random(2000) < 0.1 * action, "pscore": logging[action]}
    target = {0: 0.1, 1: 0.2, 2: 0.3, 3: 0.4}

    def said(log=log, target=target, **options):
        return " ".join(dc.evaluate(log, target=target, **options).warnings)

    assert said() == ""
    assert "puts 3% on actions that the log never has" in said(target=target | {3: 0.37, 4: 0.03})
    assert "puts 20% on actions" in said(target="uniform", actions=5)
    assert "No choice of lower brings dcips" in said(upper=1)
    assert "--list-column" in said(log | {"Position": action})
    assert dc.evaluate(log, target=target).diagnostics["logging_value"] == log["reward"].mean()


def test_a_reward_bound_trims_the_intervals():
    r, w = np.arange(400) == 1, np.tile([0.5, 1.5], 200)
    assert dc.evaluate(r, w).table["ci_low"].max() < 0
    assert (dc.evaluate(r, w, reward_bound=1).table["ci_low"] == 0).all()


def test_a_healthy_log_has_no_warnings():
    assert dc.evaluate(np.arange(400) % 3, np.tile([0.5, 1.5], 200)).warnings == []


@pytest.mark.parametrize(
    ("r", "w"), [([1], [2]), ([0] * 4, [1, 2, 0.5, 0.5]), ([1, 0, 1, 1], [0] * 4), ([1e100, 0, 1, 2], [1e30, 1, 0, 1])]
)
def test_degenerate_logs_give_numbers_and_a_warning(r, w):
    result = dc.evaluate(r, w)
    assert result.table["estimate"].is_finite().all(ignore_nulls=False)
    assert result.table["ci_low"].null_count() == (len(result.table) if len(r) == 1 else 0)
    assert len(r) > 1 or estimates(result)["cips"] in (1, 2)
    assert "Poor overlap" in result.warnings[0]


def test_the_bound_holds_for_costs(log):
    r, w = log
    shifted = dc.evaluate(r - 3, w, upper=3, reward_bound=(-3, -2))
    assert shifted.lower_bound == pytest.approx(dc.evaluate(r, w, upper=3, reward_bound=1).lower_bound - 3)
    with pytest.raises(dc.InputError, match=r"row 1, column 'reward': the reward is outside \[-1, 0\]"):
        dc.evaluate(r + 1, w, reward_bound="-1,0")
