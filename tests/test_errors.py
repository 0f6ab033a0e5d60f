"""One message, worded for the command, for Python and for a study file."""

import pickle

import pytest

import dcips_jax as dc
from dcips_jax.errors import Audience, option

NO_REWARD = {"sale": [1, 0], "pscore": [0.5, 0.5], "target_propensity": [0.2, 0.8]}


def test_an_error_names_the_flag_and_its_traceback_the_keyword():
    with pytest.raises(dc.InputError) as caught:
        dc.evaluate(NO_REWARD)
    assert str(caught.value).endswith("Name the reward column with --reward-column.")
    assert caught.value.__notes__[0].endswith('Name the reward column with columns={"reward": ...}.')


def test_a_study_names_its_key():
    with pytest.raises(dc.InputError, match="with the study key reward_column"):
        dc.sweep({"environment": {"kind": "log", "table": NO_REWARD}})


def test_a_notebook_names_the_keyword(log):
    result = dc.evaluate(*log, estimators="dr")
    assert "--estimators dr has no effect" in result.warnings[0]
    assert "--estimators" not in result._repr_html_()
    assert "has no effect" in result._repr_html_()


def test_a_users_text_that_looks_like_a_flag_is_left_alone():
    error = dc.InputError(f"Column '--decimal' is odd; give {option('decimal')}.")
    assert error.worded(Audience.STUDY) == "Column '--decimal' is odd; give the study key decimal."


def test_an_error_keeps_its_wordings_between_processes():
    error = pickle.loads(pickle.dumps(dc.InputError(f"Give {option('structure', 'slate')}.")))
    assert str(error) == "Give --structure slate."
    assert error.worded(Audience.PYTHON) == 'Give structure="slate".'
