"""The parameters of the built-in estimators. The command reads this file for its flags, so it does not import JAX.

A member of `Parameter`, in lower case, is a keyword of its estimators, an axis that `sweep` can vary, and a value that
`tune` can move. Unless it says otherwise, it is also a keyword of `evaluate` and a flag of `dcips evaluate`.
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
    start: float | None = None  # Where `tune` starts, if there is no default. Its power of ten matters little.
    in_evaluate: bool = True
    keyword: str | None = None  # If it is not the member's name.


class Parameter(enum.Enum):
    """The `value` of each member is its `Meaning`."""

    UPPER = Meaning(help="The cap. Default: chosen from the log.", low=1, start=2, form=Form.UPPER)
    LOWER = Meaning(help="The floor is 1/L. Default: chosen from the log.", low=1, start=2, form=Form.LOWER)
    SLOPE_CANDIDATES = Meaning(
        help="The caps that SLOPE chooses from. Default 1,2,5,10,50,100,inf.",
        default=(1.0, 2.0, 5.0, 10.0, 50.0, 100.0, math.inf),
        form=Form.CAPS,
    )
    SUBGAUSSIAN_LAMBDA = Meaning(help="Of subgaussian. Default: from n and the mean of w^2.", low=0, high=1, start=0.1)
    SMOOTHING_LAMBDA = Meaning(
        help="Of log_smoothing and logarithmic_smoothing. Default 1/sqrt(n).", low=0, high=1e12, start=0.1
    )
    SWITCH_THRESHOLD = Meaning(help="Of switch. Default sqrt(n).", low=0, start=10)
    SHRINKAGE_LAMBDA = Meaning(help="Of shrinkage. Default n.", low=1e-12, start=100)
    TEMPERATURE = Meaning(
        help="How far the soft clip rounds its corners.", low=1e-30, high=1e30, start=0.1, in_evaluate=False
    )
    VARIANT = Meaning(help="Which soft clip.", form=Form.NAME, in_evaluate=False)
    # The `upper` of `evaluate` is that of the clipped estimators, and leaves their rivals as they are.
    RIVAL_UPPER = Meaning(
        help="The cap. Default: from n.", low=1, start=2, form=Form.UPPER, in_evaluate=False, keyword="upper"
    )
    CAP_FACTOR = Meaning(help="The factor on the cap.", low=0, high=1e12, default=1.24, in_evaluate=False)
    BALANCE_POWER = Meaning(
        help="How fast the cap falls as rewards get rarer.", low=0, high=2, default=0.44, in_evaluate=False
    )
    BOLDNESS = Meaning(
        help="How far the baseline goes towards that of least variance.", low=0, high=2, default=0.94, in_evaluate=False
    )
    EVIDENCE = Meaning(
        help="The squared t statistic beyond which capped weight is given back.",
        low=0,
        high=1e12,
        default=2.0,
        in_evaluate=False,
    )
    CAB_THRESHOLD = Meaning(
        help="The weight beyond which the model takes over. Default sqrt(n).", low=0, start=10, in_evaluate=False
    )
    LEAST = Meaning(
        help="The least logging propensity. Default 1/sqrt(n).", low=0, high=1, start=0.1, in_evaluate=False
    )
    EXPLORATION_GAMMA = Meaning(
        help="What is added to each logging propensity. Default 1/sqrt(n).",
        low=0,
        high=1e12,
        start=0.1,
        in_evaluate=False,
    )
    SMOOTHING_ALPHA = Meaning(
        help="The power of each logging propensity. Default 1 - n^(-1/4).", low=0, high=1, start=0.8, in_evaluate=False
    )
    LSE_LAMBDA = Meaning(help="Of log_sum_exp. Default 1/sqrt(n).", low=0, high=1e12, start=0.1)

    @property
    def keyword(self) -> str:
        return self.value.keyword or self.name.lower()

    @property
    def is_clip(self) -> bool:
        return self.value.form in (Form.UPPER, Form.LOWER)


EVALUATE_PARAMETERS = tuple(parameter for parameter in Parameter if parameter.value.in_evaluate)
