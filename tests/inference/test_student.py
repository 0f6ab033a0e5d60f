import jax
import numpy as np
import pytest
from scipy import stats

from dcips_jax.backend import interpreter
from dcips_jax.inference.student import student_quantile

FORMS = {"host": student_quantile, "compiled": jax.jit(student_quantile), "small": interpreter.small(student_quantile)}


@pytest.mark.parametrize("form", FORMS)
def test_the_quantile_is_scipys_at_any_level_and_freedom(form, x64):
    for risk in (0.5, 0.2, 0.05, 1e-3, 1e-6, 1e-12):
        for freedom in (1.0, 1.3, 2.0, 2.5, 3.0, 7.0, 30.0, 1500.0, 1e9, np.inf):
            found = float(FORMS[form](stats.norm.isf(risk / 2), freedom))
            assert found == pytest.approx(stats.t.isf(risk / 2, freedom), rel=1e-6), (risk, freedom)


def test_two_degrees_of_freedom_have_their_closed_form():
    """At 99.9% it is 31.6. Float32 must serve too, as the pure functions may run in it."""
    confidence = 0.999
    exact = confidence * (2 / (1 - confidence**2)) ** 0.5
    z = stats.norm.isf((1 - confidence) / 2)
    assert student_quantile(z, 2) == pytest.approx(exact, rel=1e-8)
    assert float(jax.jit(student_quantile)(z, 2.0)) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("form", ["host", "compiled"])
def test_a_level_beyond_any_float_gives_a_finite_quantile(form):
    """A look far too early asks for one. An infinite quantile times an error of 0 would be NaN."""
    assert 1e16 < float(FORMS[form](1e4, 2.0)) < np.inf
