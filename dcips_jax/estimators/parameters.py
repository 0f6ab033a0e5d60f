"""The parameters of the built-in estimators. The command reads this file for its flags, so it does not import JAX.

A member of `Parameter`, in lower case, is a keyword of its estimators and of `evaluate`, a flag of `dcips evaluate`,
and an axis that `sweep` can vary.
"""

import dataclasses
import enum
import math


class Form(enum.Enum):
    """What a parameter's value is. Each is named as the command's help shows it."""

    NUMBER = "X"  # From `low` to `high`.
    UPPER = "U"
    LOWER = "L"
    CAPS = "GRID"  # Several values of U at once, so a sweep cannot vary it.
    NAME = "NAME"


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Meaning:
    help: str
    low: float = -math.inf
    high: float = math.inf
    default: object = None  # With None, the estimator gets None, and must choose from the log.
    form: Form = Form.NUMBER
    in_evaluate: bool = True  # False if only sweeps run its estimator.


class Parameter(enum.Enum):
    """The `value` of each member is its `Meaning`."""

    UPPER = Meaning(help="The cap. Default: chosen from the log.", form=Form.UPPER)
    LOWER = Meaning(help="The floor is 1/L. Default: chosen from the log.", form=Form.LOWER)
    SLOPE_CANDIDATES = Meaning(
        help="The caps that SLOPE chooses from. Default 1,2,5,10,50,100,inf.",
        default=(1.0, 2.0, 5.0, 10.0, 50.0, 100.0, math.inf),
        form=Form.CAPS,
    )
    SUBGAUSSIAN_LAMBDA = Meaning(help="Of subgaussian. Default: from n and the mean of w^2.", low=0, high=1)
    SMOOTHING_LAMBDA = Meaning(help="Of log_smoothing. Default 1/sqrt(n).", low=0, high=1e12)
    SWITCH_THRESHOLD = Meaning(help="Of switch. Default sqrt(n).", low=0)
    SHRINKAGE_LAMBDA = Meaning(help="Of shrinkage. Default n.", low=1e-12)
    TEMPERATURE = Meaning(help="How far the soft clip rounds its corners.", low=1e-30, high=1e30, in_evaluate=False)
    VARIANT = Meaning(help="Which soft clip.", form=Form.NAME, in_evaluate=False)

    @property
    def keyword(self) -> str:
        return self.name.lower()

    @property
    def is_clip(self) -> bool:
        return self.value.form in (Form.UPPER, Form.LOWER)


EVALUATE_PARAMETERS = tuple(parameter for parameter in Parameter if parameter.value.in_evaluate)
