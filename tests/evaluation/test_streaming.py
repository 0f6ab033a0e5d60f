import numpy as np
import pytest

import dcips_jax as dc
from dcips_jax.logs import spool


def test_a_log_on_disk_gives_what_it_gives_in_memory(monkeypatch):
    rng, rows = np.random.default_rng(0), 600_000
    log = {"reward": rng.random(rows), "w": np.exp(rng.standard_normal(rows) - 0.5), "s": rng.integers(2, size=rows)}
    held = dc.evaluate(log, columns={"weight": "w", "segment": "s"})
    monkeypatch.setattr(spool, "MEMORY_BYTES", 0)
    stored = dc.evaluate(log, columns={"weight": "w", "segment": "s"})
    assert all(
        isinstance(column, spool.OnDisk) for piece in stored._log.spool.pieces for column in piece.columns.values()
    )
    assert stored.table.equals(held.table)
    assert stored.lift.equals(held.lift)
    assert held.table["estimate"][0] == pytest.approx(np.mean(log["reward"] * log["w"]), rel=1e-12)


def test_no_length_of_log_compiles(log, compilations):
    dc.evaluate(*log)
    compilations.clear()
    for length in (3, 399, 40_000):
        dc.evaluate(*(np.resize(column, length) for column in log))
    assert not compilations
