"""`Replay`: a user's own log as an environment."""

import dataclasses
from collections.abc import Mapping
from dataclasses import InitVar
from pathlib import Path

from dcips_jax.environments.replay import Recorded
from dcips_jax.errors import Audience, InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Replay(Recorded, kind="log"):
    """Logs like yours: rounds that are drawn from a real log, with replacement.

    Lists are drawn whole, and so are clusters. The IPS of the whole log stands for the target's true value, so a replay
    cannot reveal wrong propensities. The log is read once, when the replay is made. A replay also has the attributes
    of `Environment`.

    Args:
        table: The log, in any form that `evaluate` takes.
        columns: As for `evaluate`, and so are `target`, `actions`, `structure`, `list_propensities`, `densities`,
            `log_probabilities`, `constant_model`, `decimal`, `encoding`, `propensity`, `propensity_of`,
            `target_propensity_of` and `always`.

    Example:
        >>> import dcips_jax as dc
        >>> log = {"reward": [1, 0, 1, 0], "ratio": [1.5, 0.5, 1.5, 0.5]}
        >>> replay = dc.Replay(table=log, columns={"weight": "ratio"}, rounds=1000)
        >>> dc.true_values(replay)
        TrueValues(target=0.75, logging=0.5)
    """

    table: InitVar[object] = None
    columns: InitVar[Mapping[str, object] | None] = None
    target: InitVar[object] = None
    actions: InitVar[int | None] = None
    structure: InitVar[str | None] = None
    list_propensities: InitVar[str | None] = None
    densities: InitVar[bool | None] = None
    log_probabilities: InitVar[bool | None] = None
    constant_model: InitVar[float | None] = None
    decimal: InitVar[str | None] = None
    encoding: InitVar[str | None] = None
    propensity_of: InitVar[str | int | None] = None
    target_propensity_of: InitVar[str | int | None] = None
    propensity: InitVar[float | str | None] = None
    always: InitVar[str | int | None] = None

    def __post_init__(self, *how_to_read: object) -> None:
        from dcips_jax.studies.replay import log_file

        # The arguments come in the order of the fields above, which a test holds to that of the keys.
        given = zip(("table", *log_file.OPTION_KEYS), how_to_read, strict=True)
        keys = {name: value for name, value in given if value is not None}

        if keys and self.recording is not None:
            raise InputError(f"This replay has read its log already; to change {', '.join(keys)}, make a new one.")
        if keys:
            self._set(**log_file.read(Path(), keys, Audience.PYTHON))
        super().__post_init__()
