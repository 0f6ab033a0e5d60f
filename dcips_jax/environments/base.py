"""What every environment provides, and the registry of their kinds."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.environments import pytrees
from dcips_jax.errors import InputError, check_integer, check_number

MAX_ROUNDS = 10**9

KINDS: dict[str, type["Environment"]] = {}

FLAWS = ("propensity_digits", "propensity_float32", "propensity_noise", "unlogged_share", "user_rounds")
#: Fields that every environment has and that are off by default, with those that only qualify them.
OPTIONS = (*FLAWS, "unlogged_reward", "user_repeat", "model_quality")


class Expected(NamedTuple):
    """Expected rewards in each round's context, from which a reward model is made."""

    logged: Any  # Of the logged action.
    target: Any  # Averaged over the target policy.
    uniform: Any  # Averaged over all actions alike. None if the other two are a real model's predictions.


class Draw(NamedTuple):
    """Rounds, with what else their environment knows. Arrays are (rounds,) or (rounds, positions)."""

    rewards: Any
    weights: Any
    propensities: Any = None  # Of the logging policy. Zero marks a column that is a constant, not an action.
    expected: Expected | None = None
    present: Any = None  # False where a short list is padded.
    units: Any = None  # (rounds,): the user of each round, numbered from 0 in order.
    rounding: Any = None  # How far rounding alone can have moved each weight.
    actions: Any = None  # The logged action's index, int32, below `Environment.action_count()`.


class Population(NamedTuple):
    """Weighted rounds that stand for the whole distribution of one round under the logging policy."""

    mass: Array  # The probability of each round.
    rewards: Array  # Expected rewards, shaped as in a log.
    weights: Array
    variances: Array  # Of each reward around its expectation, independent between positions.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Environment:
    """A source of logs. Subclass it as a frozen dataclass and write `sample`.

    `class Mine(Environment, kind="mine")` also makes the class available to study files. An environment is a
    pytree. Its leaves are the fields that hold a float or an array. The JAX arrays within a field's dict, list, object
    or module are leaves too, provided that one of them holds floats. All else is static, as is any field declared with
    `dataclasses.field(metadata={"static": True})`.

    Attributes:
        rounds: In each log.
        propensity_digits, propensity_float32: Round the stored logging propensity to decimals, or to float32.
        propensity_noise: Multiply it by log-normal noise whose logarithm has this standard deviation.
        unlogged_share: The target's probability of an action that is never logged, and which earns
            `unlogged_reward` times the logging policy's value.
        user_rounds: Rounds come from users, this many each. With chance `user_repeat`, a round repeats its
            user's first.
        model_quality: Adds a reward model, from 0 (it cannot tell actions apart) to 1 (it is exact).
    """

    rounds: int = 300
    propensity_digits: int | None = dataclasses.field(default=None, repr=False)
    propensity_float32: bool = dataclasses.field(default=False, repr=False)
    propensity_noise: float | None = dataclasses.field(default=None, repr=False)
    unlogged_share: float | None = dataclasses.field(default=None, repr=False)
    unlogged_reward: float = pytrees.static(1.0, repr=False)
    user_rounds: int | None = dataclasses.field(default=None, repr=False)
    user_repeat: float = pytrees.static(0.3, repr=False)
    model_quality: float | None = dataclasses.field(default=None, repr=False)

    kind_name: ClassVar[str] = ""
    #: The fields that drawing reads besides `make_tables()`. Compiled code is shared between all other values.
    #: A class of this package that does not declare them itself is treated as a user's is.
    drawing_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind_name = kind or cls.__qualname__
        if kind:
            KINDS[kind] = cls

    def __new__(cls, *_: Any, **__: Any) -> Self:
        pytrees.register(cls)  # Not when the class is made: its author may yet register it with JAX.
        return super().__new__(cls)

    def __post_init__(self) -> None:
        self._check_integer("rounds", 1, MAX_ROUNDS)
        for name, low, high in (("propensity_digits", 1, 6), ("user_rounds", 1, MAX_ROUNDS)):
            if option(self, name) is not None:
                self._check_integer(name, low, high)
        for name in ("propensity_noise", "unlogged_share", "user_repeat", "model_quality"):
            if option(self, name) is not None:
                self._check_number(name, 0, 1)
        if option(self, "unlogged_reward") != 1:
            self._check_number("unlogged_reward", -1e12, 1e12)

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        """Draw independent rounds, before any flaw: rewards and weights, (rounds,) or (rounds, positions)."""
        if type(self).sample_details is Environment.sample_details:
            raise NotImplementedError(f"{type(self).__name__} must define sample(self, key, rounds).")
        return self.sample_details(key, rounds)[:2]

    def true_values(self) -> tuple[float, float] | None:
        """The exact target and logging values before any flaw, or None to have them integrated numerically."""
        return None

    # The methods below are internal: the built-in environments define them, and yours need not.

    def sample_details(self, key: Array, rounds: int) -> Draw:
        return Draw(*self.sample(key, rounds))

    def sample_population(self, key: Array, size: int) -> Population | None:
        """A population of about `size` weights that is more exact than plain draws, if there is one."""
        return None

    def make_tables(self) -> Any:
        """Arrays that follow from the fields, and that every draw reads."""
        return ()

    def action_count(self) -> int | None:
        """A static bound on `Draw.actions`, or None if the draws have none.

        Look at `Draw.actions` first, since a user's class may have a field of this name.
        """
        return None

    def rounds_are_independent(self) -> bool:
        return option(self, "user_rounds") is None

    @functools.cached_property
    def _tables(self) -> Any:
        return vars(self)[pytrees.TABLES] if pytrees.TABLES in vars(self) else self.make_tables()

    def with_tables(self) -> Self:
        """A copy that holds its tables as leaves, so that loops over logs do not compute them again."""
        if not is_built_in(self) or pytrees.TABLES in vars(self):
            return self
        ready = object.__new__(type(self))
        vars(ready).update({name: getattr(self, name) for name in (*OPTIONS, *self.drawing_fields)})
        vars(ready)[pytrees.TABLES] = self._tables
        return ready

    if not TYPE_CHECKING:  # Or every misspelt attribute would pass the type checker.

        def __getattribute__(self, name: str) -> object:
            """Refuse a field that `with_tables` left out, where Python would give the class's default."""
            state = object.__getattribute__(self, "__dict__")
            is_absent = pytrees.TABLES in state and name not in state
            if is_absent and any(field.name == name for field in dataclasses.fields(type(self))):
                raise RuntimeError(f"{type(self).__name__} reads {name} while drawing; add it to its drawing_fields.")
            return object.__getattribute__(self, name)

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _check_number(self, name: str, low: float, high: float) -> None:
        """Make a field a float in [low, high]. A traced value cannot be checked, and is trusted."""
        value = getattr(self, name)
        if isinstance(value, jax.core.Tracer):
            if jnp.ndim(value) or self.__dataclass_fields__[name].metadata.get("static"):
                raise InputError(f"{name} cannot be this traced value; give one plain number.")
            return
        self._set(**{name: check_number(name, _plain(value), low, high)})

    def _check_integer(self, name: str, low: int, high: int) -> None:
        value = getattr(self, name)
        if isinstance(value, jax.core.Tracer):
            raise InputError(f"{name} fixes the compiled code, so it cannot be traced; loop over it in Python.")
        self._set(**{name: check_integer(name, _plain(value), low, high)})


def refuse_class(given: object) -> None:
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


def is_built_in(environment: Environment) -> bool:
    """Whether the class is this package's, and has declared which fields its draws read."""
    kind = type(environment)
    return kind.__module__.startswith("dcips_jax.") and "drawing_fields" in vars(kind)


def has_own_sampler(environment: Environment) -> bool:
    """Whether the class defines `sample`, which then takes the place of any `sample_details` that it inherits."""
    return type(environment).sample is not Environment.sample


def owns_option(environment: Environment | type[Environment], name: str) -> bool:
    """Whether `name` is one of `OPTIONS`, and not a subclass's own field or method of the same name."""
    kind = environment if isinstance(environment, type) else type(environment)
    return name in OPTIONS and next(parent for parent in kind.__mro__ if name in _declared(parent)) is Environment


def option(environment: Environment, name: str) -> Any:
    return getattr(environment if owns_option(environment, name) else Environment, name)


def _declared(kind: type) -> set[str]:
    return {*vars(kind), *vars(kind).get("__annotations__", ())}


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0 else value
