from tests.reference import fuzz


def test_damaged_input_is_read_or_refused():
    read, _ = fuzz.fuzz(800, seed=0)
    assert 80 < read < 720
