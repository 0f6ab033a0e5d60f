"""The logs of a sweep or a comparison, drawn again for its result."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Self

import jax
import numpy as np
from jax import Array

from dcips_jax.backend import batching, compiling, numerics
from dcips_jax.engine.folder import RunFolder
from dcips_jax.environments import Environment
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError
from dcips_jax.estimators.whole_log import Log
from dcips_jax.fingerprints import Json
from dcips_jax.kernels import log_forms, loops
from dcips_jax.studies.montecarlo import samplers
from dcips_jax.studies.montecarlo.sources import Source
from dcips_jax.studies.replay.environment import Replay
from dcips_jax.studies.spec import saved_study
from dcips_jax.studies.spec.preparation import Steps, resolve_preparation
from dcips_jax.studies.spec.study import Study, resolve


@dataclasses.dataclass(frozen=True, kw_only=True)
class StudyLogs:
    """It holds nothing compiled, and a pickle holds none of the user's own code."""

    described: dict[str, Json]  # The study's JSON.
    folder: Path | None = None
    environments: list[Environment] | None = None  # As they are listed. Without them, the JSON must do.
    prepare: Steps | None = None

    @classmethod
    def of(cls, study: Study, described: dict[str, Json], out: str | os.PathLike[str] | None) -> Self:
        return cls(
            described=described,
            folder=None if out is None else Path(out).resolve(),
            environments=[study.settings[each.setting].environment for each in study.listing],
            prepare=study.options.get("prepare"),
        )

    def __getstate__(self) -> dict[str, object]:
        return {"described": self.described, "folder": self.folder}

    def log(self, setting: int, repetition: int) -> Log:
        sampler = self._sampler(setting, self.prepare or self.described.get("prepare"))
        samplers.numbers_read(log_forms.as_users_see, sampler)
        with numerics.fixed_numerics():
            return _whole_log(sampler, repetition)

    def outcomes(self, setting: int, count: int) -> list[np.ndarray]:
        with numerics.fixed_numerics():
            return jax.device_get(_outcomes(self._sampler(setting, prepare=None), count=count))

    def _sampler(self, setting: int, prepare: Steps | None) -> Sampler:
        try:
            environment = self._environment(setting)
            resolve_preparation(prepare)
        except InputError as error:
            raise InputError(
                "This needs the study's logs, which a loaded or unpickled result cannot draw without your own code or "
                "data. Repeat the last call that ran into its folder, which finds its work done, and use that result. "
                'A class that is declared with kind="name" needs no such step.'
            ) from error

        saved = self.described["settings"][setting]["environment"]
        if isinstance(environment, Replay) and environment.log_content != saved["log_content"]:
            raise InputError(f"{saved['log_file']} has changed since the run, so its logs cannot be drawn again.")

        problems = self.described.get("problems")
        study = resolve(environment, seed=self.described["seed"], problems=problems, prepare=prepare)
        sampler = Source.of_logs(study, study.settings[0], whole=True).sampler
        loops.check_size(sampler, whole=True)
        return sampler

    def _environment(self, setting: int) -> Environment:
        if self.environments is not None:
            return self.environments[setting]
        folder = RunFolder(self.folder or Path(os.devnull))
        return saved_study.rebuild(self.described["settings"][setting], folder).environment


@functools.partial(compiling.jit, draws=True)
def _whole_log(sampler: Sampler, repetition: Array) -> Log:
    return log_forms.as_users_see(sampler.log(repetition))


@functools.partial(compiling.jit, static=("count",), draws=True)
def _outcomes(sampler: Sampler, count: int) -> list[Array]:
    def of_log(repetition: Array) -> list[Array]:
        drawn = sampler.log(repetition)
        actions = log_forms.as_users_see(drawn).actions
        return [drawn.rewards] if actions is None else [drawn.rewards, actions]

    return batching.map_in_batches(of_log, count, sampler.rounds)
