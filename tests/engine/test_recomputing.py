"""A folder with another revision of a recomputable definition is computed again, and never mixes revisions."""

import dataclasses

import numpy as np
import pytest
from test_runs import snapshot

from dcips_jax.engine.folder import RunFolder, RunRecord
from dcips_jax.engine.runner import Execution, open_runner
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError
from dcips_jax.kernels.job import Job

SETTINGS = 2
FIRST_REVISIONS = {"lift": 1, "snips": 1}
STUDY = {
    "command": "compare",
    "seed": 0,
    "estimators": [["snips", "snips"]],
    "settings": [{"labels": {}, "environment": {"kind": "counting", "rounds": 1}}] * SETTINGS,
}


@dataclasses.dataclass(frozen=True)
class Counting:
    """A kernel in which each repetition adds `value` to a float sum, and `verdicts` to a count."""

    value: float
    verdicts: int
    capacity: int = 4
    held_numbers: int = 1

    def comparable_sums(self, sums, revised):
        return sums

    def rows(self, stack, start, stop):
        return [None]

    def sums(self, rows, start, count, fixed):
        return {"value": np.array([self.value * count]), "verdicts": np.array([self.verdicts * count])}


def counting(value=0.5, verdicts=1):
    return Job(kernel=Counting(value, verdicts), samplers=[Sampler(simulator=None, key=None, rounds=1)], fixed=[{}])


def run(path, repetitions, make_job, **revisions):
    """Each setting's count of verdicts."""
    record = RunRecord(
        study=STUDY,
        repetitions=repetitions,
        precision=None,
        definitions=FIRST_REVISIONS | revisions,
        code=dict,
        arrays={},
        recomputable=["lift"],
    )
    counts = []
    with open_runner(record, [1] * SETTINGS, Execution(out=path), make_job) as runner:
        for setting in range(SETTINGS):
            setting_run = runner.resume(setting, make_job(setting), repetitions)
            runner.advance([setting_run])
            counts.append(setting_run.state.sums["verdicts"].item())
    return counts


def revised_job(setting):
    return counting(verdicts=3)


@pytest.fixture
def saved(tmp_path):
    """A folder with 10 repetitions of the first revisions, and a fallback checkpoint of 5."""
    for repetitions in (5, 10):
        run(tmp_path, repetitions, lambda _: counting())
    return tmp_path


def test_the_saved_repetitions_are_computed_again_once(saved, caplog):
    caplog.set_level("INFO", "dcips_jax")
    assert run(saved, 10, revised_job, lift=2) == [30, 30]
    assert "another definition of lift, so its saved repetitions are computed again" in caplog.text
    assert RunFolder(saved).read_manifest()["definitions"]["lift"] == 2
    assert not list(saved.rglob("*.previous.npz"))

    caplog.clear()
    assert run(saved, 20, revised_job, lift=2) == [60, 60]
    assert "computed again" not in caplog.text


@pytest.mark.parametrize("revisions", [{"snips": 2}, {"snips": 2, "lift": 2}])
def test_any_other_revision_is_refused(saved, revisions):
    before = snapshot(saved)
    with pytest.raises(InputError, match="snips, so it cannot be continued"):
        run(saved, 20, revised_job, **revisions)
    assert snapshot(saved) == before


def test_float_sums_that_no_longer_agree_are_refused(saved):
    def make_job(setting):
        return counting(value=0.5 + setting, verdicts=3)

    before = snapshot(saved)
    with pytest.raises(InputError, match="definition of lift, the study no longer gives its results"):
        run(saved, 20, make_job, lift=2)
    assert snapshot(saved) == before


def test_an_interruption_between_two_checkpoints_mixes_nothing(saved, monkeypatch):
    replace_checkpoint = RunFolder.replace_checkpoint

    def replace_and_interrupt(folder, setting, checkpoint):
        replace_checkpoint(folder, setting, checkpoint)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "replace_checkpoint", replace_and_interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(saved, 20, revised_job, lift=2)

    assert RunFolder(saved).read_manifest()["definitions"] == FIRST_REVISIONS
    assert run(saved, 20, revised_job, lift=2) == [60, 60]


def test_a_sum_that_the_folder_never_took_stays_out(saved):
    """It would otherwise cover the new repetitions alone, and be divided by all of them."""
    folder = RunFolder(saved)
    checkpoint = folder.read_checkpoint(0)
    del checkpoint.sums["value"]
    folder.replace_checkpoint(0, checkpoint)

    assert run(saved, 20, lambda _: counting()) == [20, 20]
    assert [list(folder.read_checkpoint(setting).sums) for setting in (0, 1)] == [["verdicts"], ["value", "verdicts"]]
