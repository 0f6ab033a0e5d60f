"""What a file's name tells comes from the one list of formats."""

from pathlib import Path

import pytest

from dcips_jax.tables import formats


@pytest.mark.parametrize("entry", formats.FORMATS, ids=lambda entry: entry.name)
def test_every_declared_ending_is_known(entry):
    for ending in entry.endings:
        path = Path(f"log{ending}")
        assert formats.has_table_ending(path)
        assert formats.may_be_text(path) == entry.is_text
        assert formats.without_endings(f"{path}.gz") == "log"


@pytest.mark.parametrize("name", ["study.toml", "part-0", "log.csv.bak"])
def test_other_names_tell_nothing(name):
    assert not formats.has_table_ending(Path(name))
    assert formats.may_be_text(Path(name))
    assert formats.without_endings(name) == name
