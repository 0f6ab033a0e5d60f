import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.test_util import check_grads

import dcips_jax as dc
from tests.reference import plain

VARIANTS = ("log", "softplus", "saturating")
constants = st.floats(1, 1e4) | st.sampled_from([1.0, np.inf])
weights = arrays(float, 12, elements=st.floats(0, 1e6))


@given(arrays(float, 12, elements=st.floats(0, 10)), weights, constants, constants)
def test_hard_clips_follow_their_equations(r, w, upper, lower):
    with jax.enable_x64():
        assert dc.dcips(r, w, upper, lower) == pytest.approx(plain.dcips(r, w, upper, lower))
        assert dc.cips(r, w, upper) == pytest.approx(np.mean(r * np.minimum(w, upper)))
        assert dc.ips(r, w) == pytest.approx(np.mean(r * w))


def test_jit_vmap_and_grad(log, x64):
    r, w = log
    upper, lower = np.array([1.5, 4]), np.array([2.0, 7])
    found = jax.jit(jax.vmap(dc.dcips, (None, None, 0, 0)))(r, w, upper, lower)
    np.testing.assert_allclose(found, [plain.dcips(r, w, *pair) for pair in zip(upper, lower, strict=True)])
    by_weight, by_upper, by_lower = jax.grad(dc.dcips, (1, 2, 3))(r, w, 4.0, 2.0)
    np.testing.assert_allclose(by_weight, r * (w < 4) * (w > 0.5) / len(r))
    assert by_upper == pytest.approx(np.mean(r * (w > 4)))
    assert by_lower == pytest.approx(-np.mean(r * (w < 0.5)) / 4)
    assert jax.grad(dc.dcips, 3)(r, w, np.inf, np.inf) == 0


def test_narrow_types_are_summed_in_float32():
    assert dc.dcips(np.ones(5000, bool), jnp.full(5000, 3, jnp.bfloat16), 2.001, 2) == pytest.approx(2.001, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 0], [1, 2, 3], 2, 2), "same length"),
        (([], [], 2, 2), "non-empty"),
        (([[1, 0]], [[1, 2]], 2, 2), "vmap"),
        (([1], [1], 0.5, 2), "upper is 0.5"),
        (([1], [1], 2, 0.5), "floor is 1 / lower"),
        (([1], [1], np.nan, 2), "upper is nan"),
        (([1], [1], [2, 3], 2), "one number"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(dc.InputError, match=message):
        dc.dcips(*arguments)


def test_soft_clips_match_their_textbook_forms(x64):
    w, temperature = np.geomspace(0.01, 100, 50), 0.4

    def between(x, low, high):
        return low + temperature * (
            np.logaddexp(0, (x - low) / temperature) - np.logaddexp(0, (x - high) / temperature)
        )

    np.testing.assert_allclose(dc.soft_clip(w, 5, 3, temperature, "softplus"), between(w, 1 / 3, 5))
    np.testing.assert_allclose(dc.soft_clip(w, 5, 3, temperature), np.exp(between(np.log(w), -np.log(3), np.log(5))))
    knee = np.log(5) / 1.4
    bent = np.exp(knee + 0.4 * knee * np.tanh((np.log(w) - knee) / (0.4 * knee)))
    expected = np.where(np.log(w) > knee, bent, w)
    np.testing.assert_allclose(dc.soft_clip(w, 5, np.inf, temperature, "saturating"), expected)


@pytest.mark.parametrize("variant", VARIANTS)
@given(w=weights, upper=constants, lower=constants, temperature=st.floats(1e-3, 3))
def test_soft_clips_are_monotone_and_tend_to_the_hard_clip(variant, w, upper, lower, temperature):
    w = np.sort(np.concatenate([w, np.geomspace(1e-5, 1e5, 200)]))
    with jax.enable_x64():
        soft = np.asarray(dc.soft_clip(w, upper, lower, temperature, variant))
        cold = dc.soft_clip(w, upper, lower, 1e-9, variant)
    assert (np.diff(soft) >= -1e-12 * (1 + np.abs(soft[1:]))).all()
    np.testing.assert_allclose(cold, np.clip(w, 1 / lower, upper), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("double", [False, True])
def test_soft_clips_stay_finite_at_the_extremes(variant, double):
    cases = np.array(list(itertools.product([0, 1e-40, 1, 1e30], [1, 2, np.inf], [1, 2, np.inf], [1e-6, 0.1, 10])))
    with jax.enable_x64(double):
        value_and_grad = jax.value_and_grad(lambda *x: dc.soft_clip(*x, variant), (0, 1, 2, 3))
        values, gradients = jax.vmap(value_and_grad)(*cases.T)
    assert np.isfinite([values, *gradients]).all()
    w, upper, lower, _ = cases.T
    off = np.isinf(upper) & np.isinf(lower)
    np.testing.assert_allclose(np.asarray(values)[off], w[off], rtol=1e-6, atol=1e-30)
    np.testing.assert_allclose(np.asarray(values)[(upper == 1) & (lower == 1)], 1, rtol=1e-6)


@pytest.mark.parametrize("variant", VARIANTS)
def test_soft_gradients_match_finite_differences(variant, log, x64):
    r, w = log
    w[:3] = 4, 0.5, 1  # On both corners, where the implementation changes branch.

    def estimate(*arguments):
        return dc.soft_dcips(r, *arguments, variant)

    check_grads(estimate, (w, 4.0, 2.0, 0.3), order=1, eps=1e-6, atol=1e-8, rtol=1e-6)


def test_soft_clip_refuses_bad_settings():
    with pytest.raises(dc.InputError, match="temperature is 0"):
        dc.soft_clip([1.0], 2, 2, 0)
    with pytest.raises(dc.InputError, match="Did you mean 'softplus'"):
        dc.soft_clip([1.0], 2, 2, 0.1, "softpluss")
