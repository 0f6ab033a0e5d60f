"""No change moves a result unnoticed."""

import json

import pytest

from tests.reference import pinned


@pytest.fixture(scope="module")
def pins():
    return json.loads(pinned.PINNED.read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", pinned.LOGS)
def test_an_evaluation(name, pins):
    pinned.assert_alike(pinned.evaluation(name), pins[name], relative=1e-7, absolute=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("environment", "command"), pinned.STUDIES)
def test_a_study(environment, command, pins):
    """Draws are in float32, which each processor and release of JAX rounds in its own way."""
    found = pinned.study(environment, command)
    pinned.assert_alike(found, pins[f"{command} {environment}"], relative=1e-3, absolute=1e-6)
