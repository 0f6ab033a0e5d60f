"""The record that declares a built-in estimator."""

import dataclasses
import enum
import inspect
from collections.abc import Callable, Mapping

from jax.tree_util import Partial

from dcips_jax.errors import InputError
from dcips_jax.estimators import functions
from dcips_jax.estimators.functions import Function
from dcips_jax.estimators.parameters import Parameter
from dcips_jax.estimators.whole_log import Log
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.procedures import Procedure, Statistic

#: Values of parameters, by keyword. One that is left out has its default.
Given = Mapping[str, object]


class Shown(enum.Enum):
    """When an estimator is in a table that names none. If it needs a reward model, there must also be one."""

    ALWAYS = enum.auto()
    IN_EVALUATE = enum.auto()
    FOR_RANKINGS = enum.auto()
    FOR_SLATES = enum.auto()
    #: A run folder stores the names that "all" stood for. So it never gains another, or its command would not resume.
    IN_ALL = enum.auto()
    BY_NAME = enum.auto()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Definition:
    """It is defined by a statistic, a procedure or a function. Each of them takes the `parameters` as keywords."""

    name: str
    #: One sentence, for the docstring of its function in `dc.estimators`.
    about: str = ""
    #: A function of means; see `inference.procedures`. It works on any log, and gets a normal interval.
    statistic: Statistic | None = None
    #: Makes statistics with a report of their own.
    procedure: Callable[..., Procedure] | None = None
    #: A function of one position's whole arrays, or of a whole `Log`. Beside a statistic, `evaluate` never uses it.
    function: Function | None = None
    parameters: tuple[Parameter, ...] = ()
    shown: Shown = Shown.BY_NAME
    needs_model: bool = False
    #: Rows of reward 0 and weight 1, which pad a short list, add nothing to the function.
    ignores_padding: bool = False
    #: Raise it when the definition changes, so that a run folder's sums are never mixed with new ones.
    revision: int = 1

    def __post_init__(self) -> None:
        if self.statistic and self.procedure:
            raise TypeError(f"{self.name} has both a statistic and a procedure; keep one.")
        if not (self.is_made_of_means or self.function):
            raise TypeError(f"{self.name} needs a statistic, a procedure or a function.")
        if self.function and self.needs_model and not self.needs_whole_log:
            raise TypeError(f"{self.name} needs a reward model, which only a statistic or a takes_log function reads.")

        if self.statistic:
            self._check_keywords(list(inspect.signature(self.statistic).parameters)[1:])
        if self.procedure:
            self._check_keywords(list(inspect.signature(self.procedure).parameters))
        if self.function:
            self._check_keywords(functions.parameters_of(self.function).known or [])

    @property
    def keywords(self) -> list[str]:
        return [parameter.keyword for parameter in self.parameters]

    @property
    def is_made_of_means(self) -> bool:
        return self.statistic is not None or self.procedure is not None

    @property
    def needs_whole_log(self) -> bool:
        return functions.is_of_log(self.function)

    @property
    def needs_full_lists(self) -> bool:
        return self.function is not None and not self.ignores_padding

    @property
    def required_by_function(self) -> list[str]:
        """The keywords that have a default neither in the function nor in their `Parameter`."""
        if self.function is None:
            return []
        defaults = self._values({})
        return [keyword for keyword in functions.parameters_of(self.function).required if defaults[keyword] is None]

    def is_function_of(self, given: Given) -> bool:
        """Whether its function can run with these parameters. If not, its statistic chooses the rest from the log."""
        has_all = all(given.get(keyword) is not None for keyword in self.required_by_function)
        return self.function is not None and (has_all or not self.is_made_of_means)

    def from_evaluate(self, given: Given) -> Given:
        """`evaluate`'s parameters, less any whose keyword means something else to this estimator."""
        others = [each.keyword for each in self.parameters if not each.value.in_evaluate]
        return {keyword: value for keyword, value in given.items() if keyword not in others}

    def make_procedure(self, given: Given) -> Procedure:
        if self.procedure:
            return self.procedure(**self._values(given))
        assert self.statistic is not None
        return Procedure.of(Partial(self.statistic, **self._values(given)))

    def call_function(self, log: Log, given: Given) -> Estimate:
        assert self.function is not None
        values = {keyword: value for keyword, value in self._values(given).items() if value is not None}
        for keyword in self.required_by_function:
            if keyword not in values:
                raise InputError(f"{self.name} needs {keyword}; give it, as with functools.partial.")

        if self.needs_whole_log:
            return functions.call(self.function, log, **values)
        return functions.call_by_position(self.function, log, **values)

    def _values(self, given: Given) -> dict[str, object]:
        return {each.keyword: given.get(each.keyword, each.value.default) for each in self.parameters}

    def _check_keywords(self, taken: list[str]) -> None:
        if sorted(taken) != sorted(self.keywords):
            raise TypeError(f"{self.name} takes the keywords {taken}, but declares the parameters {self.keywords}.")
