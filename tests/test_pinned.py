"""No change moves a result unnoticed."""

import json

import pytest

from tests.reference import pinned


@pytest.fixture(scope="module")
def pins():
    return json.loads(pinned.PINNED.read_text())


def assert_alike(found, expected, relative, absolute, where=""):
    """The same keys in the same order, the same text, and numbers within rounding."""
    if isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key in expected:
            assert_alike(found[key], expected[key], relative, absolute, f"{where}/{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, item in enumerate(expected):
            assert_alike(found[index], item, relative, absolute, f"{where}/{index}")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=relative, abs=absolute), where
    else:
        assert found == expected, where


@pytest.mark.parametrize("name", pinned.LOGS)
def test_an_evaluation(name, pins):
    assert_alike(pinned.evaluation(name), pins[name], relative=1e-7, absolute=1e-10)


@pytest.mark.parametrize(("environment", "command"), pinned.STUDIES)
def test_a_study(environment, command, pins):
    """Draws are in float32, which each processor and release of JAX rounds in its own way."""
    found = pinned.study(environment, command)
    assert_alike(found, pins[f"{command} {environment}"], relative=1e-3, absolute=1e-6)
