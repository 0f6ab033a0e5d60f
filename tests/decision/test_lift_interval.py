"""The lift's interval against its formula, and against the textbook on A/B tests."""

import dcips_jax as dc
from dcips_jax.decision.verdict import Reason
from tests.shortcuts import all_warnings


def test_one_large_user_makes_the_log_thin(data):
    result = dc.evaluate(data / "one_large_user.csv", columns={"count": "count", "cluster": "user"})
    assert result.decisions["reasons"][0][0] == Reason.THIN
    assert "'u0', holds 50% of the rows" in all_warnings(result)
