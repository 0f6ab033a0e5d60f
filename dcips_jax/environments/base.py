"""What every environment provides, and the registry of their kinds."""

import dataclasses
import inspect
import types
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import threefry
from dcips_jax.backend.internals import is_traced
from dcips_jax.environments import draws, pytrees
from dcips_jax.environments.flaws import NO_FLAWS, Flaws
from dcips_jax.environments.simulator import Draw, Population
from dcips_jax.errors import InputError, check_integer, check_number
from dcips_jax.estimators import whole_log
from dcips_jax.estimators.whole_log import Log

MAX_ROUNDS = 10**9
MAX_PROBLEM_SEED = 2**32 - 1
_MAX_PROPENSITY_DIGITS = 6
_MAX_UNLOGGED_REWARD = 1e12

#: The classes that a study file can name, by their kind.
KINDS: dict[str, type["Environment"]] = {}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Environment:
    """A source of logs. To make your own, subclass it as a frozen dataclass and write `sample` or `sample_log`.

    `class Mine(Environment, kind="mine")` also makes the class available to study files.

    An environment is a pytree. Its leaves are the fields that hold a float or an array. The JAX arrays within a
    field's dict, list, object or module are leaves too, provided that one of them holds floats. All else is static,
    as is any field declared with `dataclasses.field(metadata={"static": True})`.

    Every environment has the attributes below. All but `rounds` are off by default. The flaws among them apply to
    the logs of `simulate` and of studies, and not to what `sample` and `sample_log` return.

    Attributes:
        rounds: The number of rounds in each log.
        propensity_digits: Round the stored logging propensity to this many decimals.
        propensity_float32: Round the stored logging propensity to float32.
        propensity_noise: Multiply the stored logging propensity by log-normal noise, whose logarithm has this
            standard deviation.
        unlogged_share: The target policy's probability of an action that is never logged.
        unlogged_reward: What that action earns, as a multiple of the logging policy's value.
        user_rounds: Let the rounds come from users, who have this many each.
        user_repeat: The probability that a user's later round repeats their first.
        model_quality: Add a reward model, whose quality goes from 0 (it cannot tell actions apart) to 1 (it is
            exact).

    Example:
        >>> import dataclasses
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import dcips_jax as dc
        >>> @dataclasses.dataclass(frozen=True, kw_only=True)
        ... class LogNormal(dc.Environment):
        ...     spread: float = 0.5
        ...
        ...     def sample(self, key, rounds):
        ...         z = jax.random.normal(key, (rounds,), jnp.float32)
        ...         return 1.0 * (z > 0), jnp.exp(self.spread * z - self.spread**2 / 2)
        >>> estimates = dc.simulate(jax.random.key(0), LogNormal(rounds=1000), dc.ips, 100)
        >>> round(float(estimates.mean()), 1)
        0.7
    """

    rounds: int = 300
    propensity_digits: int | None = dataclasses.field(default=None, repr=False)
    propensity_float32: bool = dataclasses.field(default=False, repr=False)
    propensity_noise: float | None = dataclasses.field(default=None, repr=False)
    unlogged_share: float | None = dataclasses.field(default=None, repr=False)
    unlogged_reward: float = pytrees.static(NO_FLAWS.unlogged_reward, repr=False)
    user_rounds: int | None = dataclasses.field(default=None, repr=False)
    user_repeat: float = pytrees.static(NO_FLAWS.user_repeat, repr=False)
    model_quality: float | None = dataclasses.field(default=None, repr=False)

    kind_name: ClassVar[str] = ""

    def __init_subclass__(cls, kind: str | None = None, **options: object) -> None:
        super().__init_subclass__(**options)
        # `slots=True` makes the class a second time, from the members of the first and without its keywords.
        is_made_again = "__dataclass_fields__" in vars(cls)
        if not is_made_again:
            cls.kind_name = kind or cls.__qualname__
        if kind or (is_made_again and cls.kind_name in KINDS):
            KINDS[cls.kind_name] = cls

    def __new__(cls, *_: object, **__: object) -> Self:
        pytrees.register(cls)  # Not when the class is made: its author may yet register it with JAX.
        return super().__new__(cls)

    def __post_init__(self) -> None:
        self._check_integer("rounds", 1, MAX_ROUNDS)

        flaws = flaws_of(self)
        if flaws.propensity_digits is not None:
            self._check_integer("propensity_digits", 1, _MAX_PROPENSITY_DIGITS)
        if flaws.user_rounds is not None:
            self._check_integer("user_rounds", 1, MAX_ROUNDS)
        for name in ("propensity_noise", "unlogged_share", "user_repeat", "model_quality"):
            if name in options_of(type(self)) and getattr(self, name) is not None:
                self._check_number(name, 0, 1)
        if flaws.unlogged_reward != 1:
            self._check_number("unlogged_reward", -_MAX_UNLOGGED_REWARD, _MAX_UNLOGGED_REWARD)

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        """Draw independent rounds, before any flaw, from the key alone.

        A long log comes in blocks of at most 512 rounds, each from a call of its own, so no call sees the whole log.
        Name the dtype of each draw: studies switch float64 on, and a draw without one then gives other numbers.

        Args:
            key: A JAX random key.
            rounds: How many rounds to draw. It may differ from `self.rounds`.

        Returns:
            The rewards and the importance weights. Both are shaped (rounds,), or (rounds, positions) for lists.

        Example:
            >>> import jax
            >>> import dcips_jax as dc
            >>> rewards, weights = dc.LinearBandit().sample(jax.random.key(0), 5)
            >>> rewards.shape, weights.shape
            ((5,), (5,))
        """
        if _overrides(self, "sample_log"):
            log = own_log(self, key, rounds)
            return log.rewards, log.weights

        if not _overrides(self, "sample_details"):
            if _overrides(self, "draw_problem"):
                raise InputError(f"{type(self).__name__} only draws problems. Give sweep, compare or tune `problems`.")
            raise NotImplementedError(f"{type(self).__name__} must define sample(self, key, rounds), or sample_log.")
        drawn = self.sample_details(key, rounds)
        return drawn.rewards, drawn.weights

    def sample_log(self, key: Array, rounds: int) -> Log:
        """Draw the rounds of `sample`, with all that the environment knows of them.

        Define it in place of `sample` if your estimators read more than rewards and weights. A log with `actions`,
        `target_policy` and `predicted_rewards` serves `dr` and the others that need a reward model. With
        `expected_rewards` in place of the last, `model_quality` makes the model.

        Args:
            key: A JAX random key. The rewards and weights are those that `sample` gives for it.
            rounds: How many rounds to draw.

        Returns:
            A `Log`, in which whatever the environment lacks is None.

        Example:
            >>> import jax
            >>> import dcips_jax as dc
            >>> log = dc.LinearBandit(model_quality=0.5).sample_log(jax.random.key(0), 5)
            >>> log.actions.shape, log.predicted_rewards.shape
            ((5,), (5, 8))
        """
        if _overrides(self, "sample") or not _overrides(self, "sample_details"):
            return Log(*self.sample(key, rounds))
        return self.whole_log_of(key, self.sample_details(key, rounds))

    def true_values(self) -> tuple[float, float] | None:
        """Give the exact values of both policies, before any flaw. Define it if you know them.

        Returns:
            The target policy's value and the logging policy's, or None to have studies integrate them numerically.

        Example:
            >>> import dcips_jax as dc
            >>> target, logging = dc.Slate().true_values()
            >>> target > logging
            True
        """
        return None

    def draw_problem(self, key: Array) -> "Environment":
        """Draw one of the problems of a study that has `problems`. Define it in a class of your own.

        Studies call it once for each problem, outside `jit`, so it may use NumPy or fit a model. The problems may
        differ only in floats and arrays. They take this environment's `rounds` and flaws, unless they set their own.

        Args:
            key: A JAX random key.

        Returns:
            The problem, as an environment of any class. By default it is this one, with another `problem_seed`.

        Example:
            >>> import jax
            >>> import dcips_jax as dc
            >>> problem = dc.Synthetic(actions=3).draw_problem(jax.random.key(0))
            >>> problem.actions, problem.problem_seed == 0
            (3, False)
        """
        seed = _problem_seed(self)
        if is_traced(key):
            raise InputError("A problem_seed cannot be traced; call draw_problem outside jit and vmap.")

        new_seed, _ = threefry.fold_in_numpy(np.asarray(draws.key_words(key)), seed % 2**32)
        changes: dict[str, Any] = {"problem_seed": int(new_seed)}
        return dataclasses.replace(self, **changes)

    # The built-in environments define the methods below, and yours need not.

    def held_problems(self) -> int | None:
        """How many problems it holds, if it is a list of them and not one."""
        return None

    def held_problem(self, index: int) -> "Environment":
        """One of those."""
        raise NotImplementedError

    def sample_details(self, key: Array, rounds: int) -> Draw:
        """The rounds of `sample`, with what else is known of them."""
        return Draw(*self.sample(key, rounds))

    def whole_log_of(self, key: Array, drawn: Draw) -> Log:
        """The whole log of the rounds that `sample_details` drew with this key."""
        return Log(drawn.rewards, drawn.weights)

    def sample_population(self, key: Array, size: int) -> Population | None:
        """A population of about `size` weights that is more exact than plain draws, if there is one."""
        return None

    def action_count(self) -> int | None:
        """A static bound on the actions of `sample_details`, or None if it gives none."""
        return None

    def rounds_are_independent(self) -> bool:
        """Whether the rounds of a log are independent, and do not come from repeated users or clusters."""
        return flaws_of(self).user_rounds is None

    def _set(self, **fields: object) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _check_number(self, name: str, low: float, high: float) -> None:
        """Make a field a float in [low, high]. A traced value cannot be checked, and is trusted."""
        value = getattr(self, name)
        if is_traced(value):
            if jnp.ndim(value) or pytrees.is_static(self.__dataclass_fields__[name]):
                raise InputError(f"{name} cannot be this traced value; give one plain number.")
            return

        number = check_number(name, _unwrap_scalar(value), low, high)
        object.__setattr__(self, name, number)

    def _check_integer(self, name: str, low: int, high: int) -> None:
        """Make a field an int in [low, high]."""
        value = getattr(self, name)
        if is_traced(value):
            raise InputError(f"{name} fixes the compiled code, so it cannot be traced; loop over it in Python.")

        number = check_integer(name, _unwrap_scalar(value), low, high)
        object.__setattr__(self, name, number)


def refuse_class(given: object) -> None:
    """Refuse a class of environments that was given in place of an instance."""
    if isinstance(given, type) and issubclass(given, Environment):
        raise InputError(f"{given.__name__} is a class; make an environment of it, as in {given.__name__}().")


def check_environment(given: object, usage: str) -> None:
    """Refuse anything but an environment. `usage` shows the right call."""
    if isinstance(given, Environment):
        return

    refuse_class(given)
    if isinstance(given, Mapping):
        raise InputError(
            f"The environment is a dict, which only studies such as sweep take. Call {usage} with one environment, "
            "such as LinearBandit(rounds=100)."
        )
    raise InputError(f"The environment is of type {type(given).__name__}. The arguments go in this order: {usage}.")


def check_has_problems(environment: Environment, count: int) -> None:
    """Refuse an environment that cannot give so many problems."""
    held = environment.held_problems()
    if held is not None and count > held:
        raise InputError(f"problems is {count:,}, but the tables hold {held:,}.")
    if held is None and not _overrides(environment, "draw_problem"):
        _problem_seed(environment)


def _problem_seed(environment: Environment) -> int:
    seed = getattr(environment, "problem_seed", None)
    if "problem_seed" not in environment.__dataclass_fields__ or seed is None:
        raise InputError(
            f"This {environment.kind_name} environment is one problem. Many need a problem_seed, a Tabular whose "
            "tables have a first axis of problems, or a class that defines draw_problem(self, key)."
        )
    return seed


def defining_class(environment: Environment, method: str) -> type:
    """The class whose method of this name the environment has."""
    return next(parent for parent in type(environment).__mro__ if method in vars(parent))


def _overrides(environment: Environment, method: str) -> bool:
    return defining_class(environment, method) is not Environment


def own_log(environment: Environment, key: Array, rounds: int) -> Log:
    """What a user's `sample_log` returns, checked."""
    name = f"{type(environment).__name__}.sample_log"
    try:
        log = environment.sample_log(key, rounds)
    except RecursionError:
        raise InputError(f"{name} and sample call each other. To build on a parent, call super().sample_log.") from None
    return whole_log.checked(log, f"What {name} returns")


def flaws_of(environment: Environment) -> Flaws:
    return Flaws(**{name: getattr(environment, name) for name in options_of(type(environment))})


def options_of(kind: type) -> tuple[str, ...]:
    """The fields of `Flaws`, less any whose name the class uses for a field or a method of its own."""
    names = []
    for field in dataclasses.fields(Flaws):
        owner = next(parent for parent in kind.__mro__ if _declares(parent, field.name))
        if owner is Environment:
            names.append(field.name)
    return tuple(names)


def _declares(kind: type, name: str) -> bool:
    """`slots=True` gives a class a member for each field that it inherits, too."""
    members = vars(kind)
    has_member = name in members and not isinstance(members[name], types.MemberDescriptorType)
    return has_member or name in inspect.get_annotations(kind)


def _unwrap_scalar(value: object) -> object:
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        return value.item()
    return value
