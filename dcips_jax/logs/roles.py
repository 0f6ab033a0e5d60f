"""The roles that a log's columns can play."""

import enum


class Role(enum.StrEnum):
    REWARD = "reward"
    LOGGING = "logging"
    TARGET = "target"
    TARGET_ACTION = "target_action"
    WEIGHT = "weight"
    ACTION = "action"
    POSITION = "position"
    LIST = "list"
    PREDICTED = "predicted"
    PREDICTED_TARGET = "predicted_target"
    CLUSTER = "cluster"
    SEGMENT = "segment"
    COUNT = "count"
    SAMPLE_WEIGHT = "sample_weight"


class Derived(enum.StrEnum):
    """What a checked log of lists holds beside its columns."""

    SHARE = "share"  # A row's share of its list.
    SPAN = "span"  # How many rewards of single rows its reward is made of. It is negative for a slate's constant.


#: Names an array of a checked log. Rewards are numbered by metric, and weights by target: (Role.REWARD, 0).
Key = Role | Derived | tuple[Role, int]
