"""The one notice that a study gives of all its unreliable rows."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import polars as pl

from dcips_jax.engine.runner import MAX_REPETITIONS
from dcips_jax.errors import warn
from dcips_jax.studies.montecarlo import reliability
from dcips_jax.studies.montecarlo.reliability import FEWEST_LOGS, FEWEST_PROBLEMS, Jumps
from dcips_jax.studies.results.marks import MEANING


@dataclasses.dataclass
class UnreliableRows:
    """The unreliable rows of the settings that have finished."""

    has_problems: bool = False  # Whether any setting has many.
    all_rows: int = 0
    rows: int = 0
    needs: list[np.ndarray] = dataclasses.field(default_factory=list)  # The logs that some of those rows would take.
    shares: list[np.ndarray] = dataclasses.field(default_factory=list)  # How many rows each of these stands for.

    def add(self, table: pl.DataFrame, jumps: Jumps | None) -> None:
        rows = len(reliability.unreliable_rows(table))
        self.all_rows += table.height
        self.rows += rows

        needs = reliability.logs_needed(table, jumps)
        if len(needs):
            self.needs.append(needs)
            self.shares.append(np.full(len(needs), rows / len(needs)))

    def announce(self, cap: int | None, has_population: bool, notes: Sequence[str] = ()) -> None:
        """Warn, if there is reason to. `cap` is the most repetitions of a run to a precision."""
        if not self.rows:
            return

        sentences = [f"`reliable` is false in {self.rows:,} of {self.all_rows:,} rows: {MEANING}."]
        if cap is not None:
            sentences.append(f"The cap of {cap:,} repetitions came first.")
        sentences.append(self._logs_to_run())
        if has_population:
            sentences.append("For IPS and dcIPS, population_moments is exact, and needs no logs.")
        warn("unreliable", " ".join([*sentences, *notes]))

    def _logs_to_run(self) -> str:
        if self.has_problems:
            return (
                f"The errors count problems, so raise `problems`, and the repetitions with it. It takes at least "
                f"{FEWEST_PROBLEMS} problems and {FEWEST_LOGS} repetitions."
            )
        if not self.needs:
            return f"Run at least {FEWEST_LOGS} repetitions."

        needs = np.concatenate(self.needs)
        half = np.quantile(needs, 0.5, weights=np.concatenate(self.shares), method="inverted_cdf")
        for_half = in_words(half)
        for_all = in_words(needs.max())
        if for_half == for_all:
            return f"It would take {for_all} logs."
        return f"It would take {for_half} logs for half of them, and {for_all} for all."


def in_words(logs: float) -> str:
    """A forecast of `reliability.logs_needed`, rounded up to one digit."""
    if np.isinf(logs):
        return f"over {MAX_REPETITIONS:,}"
    unit = 10 ** np.floor(np.log10(logs))
    return f"about {np.ceil(logs / unit) * unit:,.0f}"
