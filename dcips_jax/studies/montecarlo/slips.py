"""The slips in a user's class that would give wrong numbers, found before the run from a few hundred short logs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import compiling, internals, numerics, threefry
from dcips_jax.environments import draws, streams
from dcips_jax.environments.base import Environment, defining_class, own_log
from dcips_jax.environments.flaws import NO_FLAWS
from dcips_jax.environments.own import Method, OwnSimulator
from dcips_jax.environments.streams import BLOCK, Sampler
from dcips_jax.errors import InputError
from dcips_jax.estimators import whole_log
from dcips_jax.fingerprints import Pinned, array_checksum, pin_by_content, traced_afresh, unique_id
from dcips_jax.studies.montecarlo import dependence
from dcips_jax.studies.spec.settings import Setting

_LOGS = 512
_ROUNDS = 256
_MARKED_LOGS = 7919  # No other axis is likely to have this length.
_ROUNDING = 1e-3  # Relative, between two ways to compute one weight in float32.
_SMALL = 1e-6

KEY = streams.stream_key(0, streams.CHECK_STREAM)

# Each text goes on from the class's name.
_IGNORES_KEY = (
    "has some randomness that ignores the key: {sign}. Its errors are then wrong. Draw from `key` alone, and never "
    "from NumPy or from a key of your own. A fixed problem belongs in a field or in __post_init__."
)
_ALIKE_ROUNDS = "the same round of different logs is alike, which it also is if a round depends on its index"
_CHANGING_CONSTANTS = "it holds other numbers each time that it is traced"
_SHARED_DRAW = (
    "has rounds that share a draw with the rest of their block, or that depend on each other. A log is drawn in "
    f"blocks of at most {BLOCK} rounds, and the true value is the mean over all such draws, so bias and coverage are "
    "wrong. Make the shared draw a field, draw it in draw_problem, and give the study `problems`. For returning users, "
    "set user_rounds."
)
_DEPENDS_ON_BLOCK = (
    "draws so that a round depends on the rest of its block: {sign}. Its logs are drawn in blocks of at most "
    f"{BLOCK} rounds, and each call sees only one. Do such work in `prepare` or an estimator, which see the whole log."
)
_FITTED = "the predictions seem to be fitted to it"
_BALANCED = "a block's totals hardly vary, as if they were normalised or stratified"
_OTHER_PROBLEM = (
    "draws its problem from a fixed seed, and the result depends on the dtype. Studies switch float64 on, so they see "
    "another problem than `sample` and `simulate` do. Name the dtype of each such draw, as in "
    "jax.random.uniform(key, shape, jnp.float32), or make the draw in __post_init__."
)
_NOT_RATIO = (
    "has weights that are not target_policy / logging_policy at its actions, so estimators that read the policies see "
    "another problem than those that read the weights. To change a log's policy, use log.with_policies."
)


class Findings(NamedTuple):
    """What short logs show."""

    rounds_repeat: bool  # Between logs.
    share_a_draw: bool
    are_balanced: bool
    model_is_fitted: bool
    weights_are_ratios: bool


def check_draws(setting: Setting, sampler: Sampler) -> bool:
    """Name each slip, once for a class. Return whether the rounds seem to be independent draws from their key."""
    simulator = sampler.simulator
    assert isinstance(simulator, OwnSimulator)
    environment = setting.environment

    def say(code: str, text: str) -> None:
        setting.adapter.warn_once(environment, code, f"{type(environment).__name__} {text}")

    if simulator.method is Method.SAMPLE_LOG and setting.adapter.is_first(environment, "both methods"):
        _refuse_two_samplers(simulator)

    found = _findings(pin_by_content(simulator))
    if not found.weights_are_ratios:
        say("weights-not-ratio", _NOT_RATIO)

    program = Pinned(simulator, key=simulator.template)
    if found.rounds_repeat or _constants_change(program):
        say("ignores-key", _IGNORES_KEY.format(sign=_ALIKE_ROUNDS if found.rounds_repeat else _CHANGING_CONSTANTS))
        return False
    if not jax.enable_x64.value and _problem_depends_on_precision(program):
        say("problem-depends-on-dtype", _OTHER_PROBLEM)
    if found.share_a_draw:
        say("shared-draw", _SHARED_DRAW)
        return False

    if sampler.blocks > 1 and (found.model_is_fitted or found.are_balanced):
        say("depends-on-block", _DEPENDS_ON_BLOCK.format(sign=_FITTED if found.model_is_fitted else _BALANCED))
    return True


@functools.lru_cache(maxsize=64)
def _findings(simulator: Pinned) -> Findings:
    with numerics.fixed_numerics():
        logged, predicted, are_ratios = jax.device_get(_short_logs(simulator.value, KEY))

    with np.errstate(all="ignore"):  # Draws that are not finite are refused elsewhere.
        ranks = list(map(dependence.as_ranks, logged))
        model_ranks = list(map(dependence.as_ranks, predicted))
        return Findings(
            rounds_repeat=any(dependence.rows_are_alike_within(table.T) for table in ranks + model_ranks),
            share_a_draw=any(map(dependence.rows_are_alike_within, ranks)),
            are_balanced=any(map(dependence.rows_are_balanced, logged)),
            model_is_fitted=any(map(dependence.rows_are_alike_within, model_ranks)),
            weights_are_ratios=bool(are_ratios.all()),
        )


@functools.partial(compiling.jit, draws=True, options=(compiling.LIGHT_OPTIMISATION,))
def _short_logs(simulator: OwnSimulator, key: Array) -> tuple[list[Array], list[Array], Array]:
    """Tables shaped (logs, rounds): of what is logged, and of any predictions. Then, whether the weights are right."""

    def of_log(number: Array) -> tuple[list[Array], list[Array], Array]:
        drawn = streams.draw_rounds(simulator, NO_FLAWS, threefry.fold_in(key, number), _ROUNDS, whole=True)
        logged = [drawn.rewards, drawn.weights, drawn.rewards * drawn.weights]
        predicted = [] if drawn.expected is None else [drawn.expected.logged, drawn.expected.target]

        assert drawn.whole is not None
        are_ratios = jnp.asarray(True)
        if whole_log.has_policies(drawn.whole):
            are_ratios = whole_log.weights_are_ratios(drawn.whole)
        logged, predicted = jax.tree.map(lambda column: column.astype(float).sum(1), (logged, predicted))
        return logged, predicted, are_ratios

    return lax.map(of_log, jnp.arange(_LOGS))


@functools.lru_cache(maxsize=16)
def _constants_change(simulator: Pinned) -> bool:
    """NumPy's random numbers enter a program as constants."""

    def checksums() -> list[str]:
        afresh = simulator.value.with_trace_id(unique_id())
        program = jax.make_jaxpr(lambda key: streams.draw_rounds(afresh, NO_FLAWS, key, _ROUNDS))(KEY)
        return list(map(array_checksum, internals.constants(program) or ()))

    if simulator.value.template.digest is None:
        return False  # It may hold a reference, which has no checksum.
    with numerics.fixed_numerics():
        return checksums() != checksums()


@functools.lru_cache(maxsize=16)
def _problem_depends_on_precision(simulator: Pinned) -> bool:
    """Whether any draw that is the same in every log takes other bits once float64 is on."""

    def fixed_draws(has_float64: bool) -> list[internals.RandomBits]:
        draw = jax.vmap(lambda key: streams.draw_rounds(simulator.value, NO_FLAWS, key, _ROUNDS))
        with jax.enable_x64(has_float64):
            program = jax.make_jaxpr(draw)(jax.ShapeDtypeStruct((_MARKED_LOGS, 2), np.uint32))
        return [each for each in internals.random_bits(program) or () if _MARKED_LOGS not in each.keys]

    try:
        in_studies = fixed_draws(has_float64=True)
        return bool(in_studies) and in_studies != fixed_draws(has_float64=False)
    except Exception:  # The class may run only in float64, or not under vmap.
        return False


def _refuse_two_samplers(simulator: OwnSimulator) -> None:
    environment: Environment = simulator.template.value.environment
    if defining_class(environment, "sample") is not defining_class(environment, "sample_log"):
        return

    def draw(key: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        log = own_log(environment, draws.as_key(key), _ROUNDS)
        return environment.sample(draws.as_key(key), _ROUNDS), (log.rewards, log.weights)

    with numerics.fixed_numerics(), traced_afresh():
        compiled = compiling.jit(draw, own_code=True, options=(compiling.NO_OPTIMISATION,))
        by_sample, by_log = jax.device_get(compiled(KEY))

    for first, second in zip(by_sample, by_log, strict=True):
        if np.shape(first) != np.shape(second) or not np.allclose(first, second, _ROUNDING, _SMALL, equal_nan=True):
            name = type(environment).__name__
            raise InputError(
                f"{name}.sample and sample_log give different rounds for one key. Define sample_log alone."
            )
