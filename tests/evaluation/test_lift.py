import io
import json

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import dcips_jax as dc
from dcips_jax.environments import Recommender
from dcips_jax.logs import spool

NUMBERS = ["lift", "ci_low", "ci_high", "relative_lift"]


def clicks(rng, rounds, rates=(0.02, 0.06), change=0.05):
    action = rng.integers(2, size=rounds)
    reward = 1.0 * (rng.random(rounds) < np.take(rates, action))
    return pl.DataFrame({"reward": reward, "pscore": 0.5, "target_propensity": 0.5 + change * (2 * action - 1)})


def assert_same(first, second, rtol=1e-9):
    np.testing.assert_allclose(first.lift[NUMBERS], second.lift[NUMBERS], rtol=rtol)
    np.testing.assert_allclose(first.table[:, -6:], second.table[:, -6:], rtol=rtol)


def test_two_candidates(data, cli):
    arguments = "evaluate", data / "two_candidates.csv", "--target-column", "new_a", "--target-column", "new_b"
    same, better, between = json.loads(cli(*arguments, "--format", "json").out)["lift"]
    assert list(same) == ["metric", "segment", "target", "versus", *NUMBERS, "verdict"]
    assert (same["lift"], same["ci_low"], same["ci_high"], same["verdict"]) == (0, 0, 0, "undecided")
    assert (better["lift"], better["verdict"]) == (pytest.approx(0.015), "better")
    assert (better["ci_low"], better["ci_high"]) == pytest.approx((0.015 - 0.0042, 0.015 + 0.0042), abs=1e-4)
    assert (between["target"], between["versus"], between["lift"]) == ("new_b", "new_a", pytest.approx(0.015))
    said = " ".join(cli(*arguments).out.split())
    assert "new_b is better than the logging policy: +0.015 a round (+3.3%)" in said
    assert "all 3 comparisons" in said
    assert pl.read_csv(io.StringIO(cli(*arguments, "--format", "csv", "--lift").out))["versus"][2] == "new_a"


def test_counted_rows_are_the_expanded_log(data):
    counted = dc.evaluate(data / "counted_rows.csv", columns={"count": "count"})
    assert_same(counted, dc.evaluate(data / "two_candidates.csv", columns={"target": "new_b"}))

    rng = np.random.default_rng(0)
    log = pl.DataFrame(
        {"reward": rng.random(300), "w": np.exp(rng.standard_normal(300) - 0.5), "n": rng.integers(4, size=300)}
    )
    expanded = log[np.arange(300).repeat(log["n"])]
    options = {"reward_bound": 1, "constant_model": 0.3}
    counted = dc.evaluate(log, columns={"weight": "w", "count": "n"}, **options)
    plain = dc.evaluate(expanded, columns={"weight": "w"}, **options)
    assert_same(counted, plain, rtol=1e-6)
    for name in ("units", "effective_sample_size", "tail_index", "share_capped", "lower_bound"):
        assert counted.diagnostics[name] == pytest.approx(plain.diagnostics[name]), name
    assert counted.histogram().equals(plain.histogram())


def test_the_other_small_logs(data):
    downsampled = dc.evaluate(data / "downsampled.csv", columns={"sample_weight": "sample_weight"})
    assert downsampled.table["estimate"][0] == pytest.approx(10 / 208)
    assert "give --sample-weight-column" in dc.evaluate(data / "downsampled.csv").warnings[0]
    assert dc.evaluate(data / "target_action.csv", columns={"target_action": "new_action"}).table["estimate"][0] == 1.5
    assert (
        "--target-action-column"
        in dc.evaluate(data / "target_action.csv", columns={"target": "new_action"}).warnings[0]
    )


@pytest.mark.parametrize("clusters", [8, 200])
def test_clustered_errors_match_statsmodels(clusters):
    rng = np.random.default_rng(0)
    user = rng.integers(clusters, size=3000)
    reward = rng.standard_normal(clusters)[user] + rng.standard_normal(3000)
    log = {"reward": reward, "w": np.ones(3000), "user_id": user}
    fit = sm.OLS(reward, np.ones(3000)).fit(cov_type="cluster", cov_kwds={"groups": user}, use_t=True)
    result = dc.evaluate(log, columns={"weight": "w", "cluster": "user_id"})
    assert result.table.select("ci_low", "ci_high").row(0) == pytest.approx(fit.conf_int()[0].tolist(), rel=1e-9)
    assert "give --cluster-column user_id" in dc.evaluate(log, columns={"weight": "w"}).warnings[0]


def test_a_small_lift_on_sparse_clicks_is_found_with_a_narrow_interval():
    rng, widths, verdicts, covered = np.random.default_rng(0), [], [], []
    for _ in range(150):
        log = clicks(rng, 3000)
        terms = ((log["target_propensity"] / 0.5 - 1) * (log["reward"] - log["reward"].mean())).to_numpy()
        row = dc.evaluate(log).lift.row(0, named=True)
        widths.append((row["ci_high"] - row["ci_low"]) / (2 * 1.96 * terms.std() / np.sqrt(3000)))
        verdicts.append(row["verdict"])
        covered.append(row["ci_low"] < 0.002 < row["ci_high"])
    assert np.mean(widths) < 1.3
    assert verdicts.count("better") > 135
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 150)


def test_downsampling_has_its_own_variance():
    """Reading the sample weight as a count must cover far less, or this shows nothing."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        log = clicks(rng, 30_000).with_columns(kept=1 + 99 * (1 - pl.col("reward")))
        log = log.filter(rng.random(30_000) * log["kept"] < 1)
        tables = (dc.evaluate(log, columns={role: "kept"}).table for role in ("sample_weight", "count"))
        covered.append([table["ci_low"][0] < 0.042 < table["ci_high"][0] for table in tables])
    weighted, counted = np.mean(covered, 0)
    assert weighted > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 100) > 0.8 > counted


def test_segments_and_metrics_are_their_own_logs():
    rng = np.random.default_rng(0)
    log = clicks(rng, 4000, (0.2, 0.6)).with_columns(
        country=rng.choice(["de", "fr"], 4000), cost=rng.integers(-1, 1, 4000)
    )
    log = pl.concat([log, log.head(5).with_columns(country=pl.lit("is"))])
    result = dc.evaluate(log, columns={"segment": "country", "reward": ["reward", "cost"]})
    assert result.lift["segment"].to_list() == [None, "de", "fr", "is"] * 2
    for metric, country in (("reward", "de"), ("cost", "fr")):
        alone = dc.evaluate(log.filter(country=country), columns={"reward": metric}).lift
        np.testing.assert_allclose(result.lift.filter(metric=metric, segment=country)[NUMBERS], alone[NUMBERS])
    assert result.lift.filter(metric="reward")["verdict"].to_list() == ["better"] * 3 + ["undecided"]
    assert "Thin segments, with too few rounds or clusters for a verdict: 'is'." in result.warnings


def test_verdicts_allow_for_the_number_of_comparisons():
    """No policy is better. Of 63 comparisons a log, some intervals miss zero by chance; verdicts must not follow."""
    rng, missed, decided = np.random.default_rng(0), 0, 0
    for _ in range(12):
        log = {"reward": rng.random(4000) < 0.3, "segment": rng.integers(20, size=4000)}
        log |= {name: 1 + 0.3 * rng.choice([-1, 1], 4000) for name in "ab"}
        lifts = dc.evaluate(log, columns={"weight": ["a", "b"], "segment": "segment"}).lift
        missed += ((lifts["ci_low"] > 0) | (lifts["ci_high"] < 0)).any()
        decided += (lifts["verdict"] != "undecided").any()
    assert missed >= 6
    assert decided <= 2


def test_an_undecided_verdict_says_what_would_settle_it(cli, tmp_path):
    log = clicks(np.random.default_rng(3), 400)
    log.write_csv(tmp_path / "log.csv")
    said = " ".join(cli("evaluate", tmp_path / "log.csv").out.split())
    assert said.startswith("It is undecided whether the target policy is better")
    assert "could have detected a lift of about" in said
    (row,) = dc.evaluate(log).diagnostics["comparisons"]
    copies = int(np.ceil(row["rows_to_settle"] / 400))
    assert dc.evaluate(pl.concat([log] * copies)).lift["verdict"][0] != "undecided"


def test_poor_overlap_gives_no_verdict():
    weights = np.repeat([50.0, 0], [20, 980])
    row = dc.evaluate(1.0 * (weights > 0), weights).lift.row(0, named=True)
    assert (row["lift"] > 0, row["verdict"]) == (True, "undecided")


@pytest.mark.parametrize("structure", ["ranking", "slate"])
def test_lifts_of_lists(structure):
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=(4000, 3))
    each = 1.0 * (rng.random(action.shape) < 0.2 + 0.3 * action)
    reward = each if structure == "ranking" else each.sum(1, keepdims=True).repeat(3, 1)
    log = {"list_id": np.arange(4000).repeat(3), "reward": reward.ravel(), "w": 0.8 + 0.4 * action.ravel()}
    row = dc.evaluate(log, columns={"weight": "w"}, structure=structure).lift.row(0, named=True)
    assert row["lift"] == pytest.approx(3 * 0.1 * 0.3, abs=row["ci_high"] - row["ci_low"])
    assert (row["verdict"], row["ci_high"] - row["ci_low"] < 0.04) == ("better", True)


def test_the_bound_holds_for_costs(log):
    r, w = log
    shifted = dc.evaluate(r - 3, w, upper=3, reward_bound=(-3, -2))
    assert shifted.lower_bound == pytest.approx(dc.evaluate(r, w, upper=3, reward_bound=1).lower_bound - 3)
    with pytest.raises(dc.InputError, match=r"row 1, column 'reward': the reward is outside \[-1, 0\]"):
        dc.evaluate(r + 1, w, reward_bound="-1,0")


@pytest.mark.parametrize(
    ("values", "columns", "message"),
    [
        (["a", None], {"cluster": "x"}, "row 2, column 'x': the value is missing"),
        (["a", " "], {"segment": "x"}, "row 2, column 'x': the value is missing"),
        ([1, -1], {"count": "x"}, "row 2, column 'x': the count is negative"),
        ([1, 1.5], {"count": "x"}, "row 2, column 'x': the count is not a whole.*--sample-weight-column"),
        ([0, 0], {"count": "x"}, "no round to evaluate"),
        ([1, 0], {"sample_weight": "x"}, "row 2, column 'x': the sample weight is not above 0"),
        ([1, 1], {"count": "x", "sample_weight": "x"}, "'x' is both"),
        ([1, 1], {"target": ["x", "X"]}, "one column twice"),
        ([1, 1], {"cluster": ["x", "reward"]}, "only one"),
        ([1, 1], {"weight": "x", "target_action": "pscore"}, "keep one"),
        ([0, 3], {"target": "x"}, "above 1.*--target-action-column"),
        (range(300), {"segment": "x"}, "more than 200 values"),
    ],
)
def test_bad_rows_and_contradictions(values, columns, message):
    log = pl.DataFrame({"x": values, "reward": 1, "pscore": 0.5, "target_propensity": 0.4}, strict=False)
    with pytest.raises(dc.InputError, match=message):
        dc.evaluate(log, columns=columns)


def test_a_log_on_disk_gives_what_it_gives_in_memory(monkeypatch):
    rng, rows = np.random.default_rng(0), 600_000
    log = {"reward": rng.random(rows), "w": np.exp(rng.standard_normal(rows) - 0.5), "s": rng.integers(2, size=rows)}
    held = dc.evaluate(log, columns={"weight": "w", "segment": "s"})
    monkeypatch.setattr(spool, "MEMORY_BYTES", 0)
    stored = dc.evaluate(log, columns={"weight": "w", "segment": "s"})
    assert all(
        isinstance(column, spool.OnDisk) for piece in stored._log.spool.pieces for column in piece.columns.values()
    )
    assert stored.table.equals(held.table)
    assert stored.lift.equals(held.lift)
    assert held.table["estimate"][0] == pytest.approx(np.mean(log["reward"] * log["w"]), rel=1e-12)


def test_no_length_of_log_compiles(log, compilations):
    dc.evaluate(*log)
    compilations.clear()
    for length in (3, 399, 40_000):
        dc.evaluate(*(np.resize(column, length) for column in log))
    assert not compilations


def test_labels_stay_text(cli, tmp_path):
    nasty = r"$\oops$ <b>|_x_"
    log = clicks(np.random.default_rng(0), 200).with_columns(s=pl.lit(nasty))
    log.write_csv(tmp_path / "log.csv")
    arguments = "evaluate", tmp_path / "log.csv", "--segment-column", "s", "--lift", "--format"
    assert r"\$\\oops\$ \<b\>\|\_x\_" in cli(*arguments, "markdown", "--plot", tmp_path / "lift.png").out
    assert (tmp_path / "lift.png").exists()
    assert r"\$\textbackslash{}oops\$ \textless{}b\textgreater{}\textbar{}\_x\_" in cli(*arguments, "latex").out
    result = dc.evaluate(log, columns={"segment": "s"})
    assert "&lt;b&gt;" in result._repr_html_()
    dc.plots.lift(result.lift).savefig(io.BytesIO())


def test_tuned_is_recommended_where_rewards_are_rare(cli, tmp_path):
    for name, rates in ("rare", (0.01, 0.03)), ("common", (0.2, 0.3)):
        clicks(np.random.default_rng(0), 2000, rates).write_csv(tmp_path / name)
        assert ("--estimators tuned" in cli("evaluate", tmp_path / name).out) == (name == "rare")
        assert ("estimate (tuned)" in cli("evaluate", tmp_path / name, "--estimators", "tuned").out) == (name == "rare")


def test_long_tailed_revenue_does_not_hide_a_small_lift():
    """Allowing for the largest weight and the largest sale at once would make the interval three times as wide."""
    environment = Recommender(
        rounds=10_000,
        actions=50,
        click_rate=0.05,
        revenue_spread=1.0,
        logging_sharpness=1.0,
        target_sharpness=1.0,
        logging_exploration=0.0,
        target_change=0.3,
    )
    row = dc.compare(environment, estimators=[], lift=True, repetitions=300).table.row(0, named=True)
    assert row["lift_width"] < 1.4 * row["plain_lift_width"]
    assert row["lift_coverage"] > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 300)


def test_a_segment_with_no_reward_keeps_an_interval():
    log = clicks(np.random.default_rng(0), 2000).with_columns(s=pl.int_range(2000) < 100)
    lifts = dc.evaluate(log.with_columns(reward=pl.col("reward") * ~pl.col("s")), columns={"segment": "s"}).lift
    assert lifts["ci_low"][-1] < 0 == lifts["lift"][-1] < lifts["ci_high"][-1]
