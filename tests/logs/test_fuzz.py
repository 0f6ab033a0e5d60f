import pytest

from tests.reference import fuzz


@pytest.mark.slow
def test_damaged_input_is_read_or_refused():
    result = fuzz.fuzz(trials=800, seed=0)
    assert 80 < result.read < 720
