"""A job: one kernel, and a batch of settings of one shape that it runs on in one call."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np

from dcips_jax.backend import hardware, numerics
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments.own_programs import own_code
from dcips_jax.environments.stacks import Stack, count_slots
from dcips_jax.environments.streams import Sampler
from dcips_jax.fingerprints import Digests
from dcips_jax.kernels.calls import Calls, is_out_of_memory
from dcips_jax.theory.rare_rounds import RareRounds

T = TypeVar("T")

#: By name, one setting's totals over some repetitions. They merge by addition, and run folders store them.
Sums = dict[str, np.ndarray]

#: By name, what is settled before a setting's repetitions and stored beside its sums, such as its true value.
Fixed = dict[str, np.ndarray]

#: By name, what is kept of each of some consecutive logs, which are the first axis.
Kept = dict[str, np.ndarray]


class Tally(NamedTuple):
    """What some consecutive repetitions of one setting give. With no sums, it stands for none."""

    sums: Sums
    kept: tuple[Kept, ...] = ()  # In pieces, so that a longer run copies nothing. It is empty unless the job keeps.

    def followed_by(self, later: "Tally") -> "Tally":
        """A sum that this one lacks is left out, since it was saved by a release that did not take that sum."""
        if not self.sums:
            return later
        sums = {name: total + later.sums[name] for name, total in self.sums.items()}
        return Tally(sums=sums, kept=self.kept + later.kept)


class Kernel(Protocol):
    """Reduces each simulated log to a row of numbers, and a setting's rows to sums."""

    @property
    def held_numbers(self) -> int:
        """How many numbers of a log it holds at once, or 1 if it draws a block at a time."""

    @property
    def capacity(self) -> int:
        """The most repetitions that one call of `rows` takes."""

    def with_capacity(self, capacity: int) -> "Kernel":
        """The kernel with a smaller capacity. On an accelerator, a call simulates about that many logs."""

    @property
    def bytes_per_slot(self) -> int | None:
        """What a call holds for each setting, or None if settings gain nothing from sharing a call."""

    @property
    def pilot_logs(self) -> int:
        """How many logs to run before the study proper. They also make the kernel compile."""

    @property
    def sums_read_truth(self) -> bool:
        """Whether its sums depend on the true values."""

    def rows(self, stack: Stack, start: int, stop: int) -> Sequence[AnyArray]:
        """For each sampler, a row for each repetition in [start, stop), and then any padding."""

    def sums(self, rows: AnyArray, start: int, count: int, fixed: Fixed) -> Mapping[str, AnyArray]:
        """The sums over the first `count` rows, of which the first is that of repetition `start`."""

    def kept(self, rows: np.ndarray) -> Kept:
        """What `keep_estimates` keeps of these rows."""

    def fixed(self, pilot_rows: np.ndarray, truths: Fixed) -> Fixed:
        """What `sums` measures from: the entries that hold the true values, and any others."""

    def jumps(self, stack: Stack, rare: RareRounds, fixed: Fixed) -> np.ndarray:
        """How far each kind of rare round moves the estimates on the first sampler's logs; see `planting`."""

    def own_digests(self, sampler: Sampler) -> list[str | None]:
        """A digest of each of the user's own estimators, as this process has it now."""

    def comparable_sums(self, sums: Sums, revised: Collection[str] = ()) -> Sums:
        """Those sums that show whether the code is what it was, given that these definitions have been revised."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """All that the engine runs. `samplers` and `fixed` have an entry for each setting."""

    kernel: Kernel
    samplers: Sequence[Sampler]
    fixed: Sequence[Fixed]
    slots: int = 1  # How many settings the compiled code has room for.
    keeps: bool = False  # Whether it keeps each log's estimates.
    calls: Calls = dataclasses.field(default_factory=Calls)

    @classmethod
    def join(cls, jobs: Sequence[Self]) -> Self:
        """One job for all the settings of these, which differ only in their samplers and in what is fixed."""
        samplers = [sampler for job in jobs for sampler in job.samplers]
        fixed = [each for job in jobs for each in job.fixed]
        return dataclasses.replace(jobs[0], samplers=samplers, fixed=fixed)

    def split(self, most_settings: int) -> list[Self]:
        """Jobs of at most so many of its settings each, in order, and of no more than this process's device takes."""
        settings = min(most_settings, self.slots)
        slots = count_slots(self.samplers[0], settings, self.kernel.bytes_per_slot)
        size = min(slots, settings)

        parts = []
        for start in range(0, len(self.samplers), size):
            some = slice(start, start + size)
            parts.append(dataclasses.replace(self, samplers=self.samplers[some], fixed=self.fixed[some], slots=slots))
        return parts

    @property
    def rounds(self) -> int:
        """The rounds that are simulated for each repetition."""
        return sum(sampler.rounds for sampler in self.samplers)

    @functools.cached_property
    def stack(self) -> Stack:
        return Stack.of(self.samplers, self.slots)

    def tallies(self, start: int, stop: int) -> list[Tally]:
        """Each setting's, of the repetitions in [start, stop)."""
        totals = [Tally(sums={}) for _ in self.samplers]
        for later in self._in_calls(self._tallies_of_call, start, stop):
            totals = list(map(Tally.followed_by, totals, later))
        return totals

    def first_rows(self, count: int) -> np.ndarray:
        """The rows of the first setting's first `count` repetitions."""

        def rows_of_call(kernel: Kernel, start: int, stop: int) -> np.ndarray:
            return np.asarray(kernel.rows(self.stack, start, stop)[0])[: stop - start]

        return np.concatenate(list(self._in_calls(rows_of_call, 0, count)))

    def jumps(self, rare: RareRounds, fixed: Fixed) -> np.ndarray:
        """The kernel's, on the first setting's first log."""
        (found,) = self._in_calls(lambda kernel, *_: kernel.jumps(self.stack, rare, fixed), 0, 1)
        return found

    def _in_calls(self, function: Callable[[Kernel, int, int], T], start: int, stop: int) -> Iterator[T]:
        """`function` of consecutive ranges, each with a kernel that has the capacity for it."""
        while start < stop:
            with numerics.fixed_numerics():
                if hardware.on_cpu():
                    end = min(start + self.kernel.capacity, stop)
                    found = function(self.kernel, start, end)
                else:
                    end, found = self._call_accelerator(function, start, stop)
            yield found
            start = end

    def _call_accelerator(self, function: Callable[[Kernel, int, int], T], start: int, stop: int) -> tuple[int, T]:
        """Make the next call of a range. Return where it ends, and its result."""
        while True:
            size = self.calls.next_size(stop - start, self.kernel.capacity)
            try:
                with size.in_force():
                    kernel = self.kernel.with_capacity(size.capacity)
                    return start + size.logs, function(kernel, start, start + size.logs)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                self.calls.halve(size, error)

    def _tallies_of_call(self, kernel: Kernel, start: int, stop: int) -> list[Tally]:
        count = stop - start
        by_setting = kernel.rows(self.stack, start, stop)
        with_fixed = zip(by_setting, self.fixed, strict=True)
        sums = jax.device_get([kernel.sums(rows, start, count, fixed) for rows, fixed in with_fixed])
        if not self.keeps:
            return [Tally(sums=each) for each in sums]

        kept = [kernel.kept(np.asarray(rows)[:count]) for rows in by_setting]
        return [Tally(sums=each, kept=(piece,)) for each, piece in zip(sums, kept, strict=True)]

    def own_code(self) -> Digests:
        """Digests of the user's own code in it, as this process has that code now."""
        sampler = self.samplers[0]
        digests = own_code(sampler)
        if sampler.preparation is not None:
            digests["prepare"] = sampler.preparation.value.attach(sampler).preparation.digest
        for number, digest in enumerate(self.kernel.own_digests(sampler), start=1):
            digests[f"estimator {number}"] = digest
        return digests
