"""Every row of a binary file is read, and every id keeps its digits."""

import json
import sys
import uuid

import polars as pl
import pytest

import dcips_jax as dc
from dcips_jax.tables.read import open_table
from dcips_jax.tables.source import ExpectedColumns

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

LOG = pl.DataFrame({"reward": [1, 0, 1, 1], "pscore": 0.5, "target_propensity": [0.25, 0.25, 0.75, 0.75]})
END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


def stream(frame):
    return frame.write_ipc_stream(None).getvalue()


def ips(log, **options):
    return dc.evaluate(log, **options).table["estimate"][0]


def clusters(log):
    result = dc.evaluate(log, columns={"weight": "w", "cluster": "who"})
    return result.diagnostics["units"]


@pytest.mark.parametrize("ending", [END_OF_STREAM, b""])
def test_appended_arrow_streams(path, ending):
    # These numbers are stored as the end of a stream, and the start of another.
    decoy = pl.Series([2**32 - 1, -1])
    first = stream(LOG[:2].with_columns(decoy=decoy, kind=pl.lit("a", pl.Categorical)))
    second = stream(LOG[2:].select(reversed(LOG.columns)))

    path.write_bytes(first.removesuffix(END_OF_STREAM) + ending + second + b"\n")
    assert ips(path) == (0.5 + 1.5 + 1.5) / 4

    for lost in (20, len(second) - 20, len(second) - 3):
        path.write_bytes(first + second[:-lost])
        with pytest.raises(dc.InputError, match="complete"):
            ips(path)


@pytest.mark.parametrize("write", [pl.DataFrame.write_parquet, pl.DataFrame.write_ipc])
def test_files_that_were_joined_are_refused(path, write):
    write(LOG, path)
    path.write_bytes(path.read_bytes() * 2)
    with pytest.raises(dc.InputError, match="several files joined"):
        ips(path)


def test_one_float_among_long_ids(path):
    ids = [*range(2**62, 2**62 + 100), 7.0]
    records = [{"reward": 1, "w": 1, "who": who} for who in ids]
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    assert clusters(path) == 101

    beyond_int64 = [*range(2**63, 2**63 + 100), 7]
    for listed in (ids, beyond_int64):
        assert clusters({"reward": [1] * 101, "w": [1] * 101, "who": listed}) == 101

    assert ips({"reward": [2**62, 1.234], "w": [0, 1]}, columns={"weight": "w"}) == 0.617


def test_bytes_are_ids_and_match_their_text(path):
    first = uuid.UUID(int=2**127 + 1)
    second = uuid.UUID(int=2**127 + 2)
    who = pl.Series([first.bytes, second.bytes, b"plain", b"\xff\0"])
    LOG.with_columns(w=1, who=who).write_parquet(path)
    assert clusters(path) == 4

    target = {str(first): 0.5, str(second): 0, "plain": 0.25, "ff00": 0.25}
    assert ips(path, target=target, columns={"action": "who"}) == (1 + 0.5 + 0.5) / 4


def test_zstd_with_a_long_window(path):
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 28})
    content = LOG.write_csv().encode()
    path.write_bytes(packer.compress(content) + packer.flush())
    assert ips(path) == ips(LOG)


def test_a_column_without_a_name_keeps_that_name():
    """pandas saves its index so."""
    frame = pl.DataFrame({"": [1, 2], "reward": [0, 1]})
    for table in (frame, frame.lazy(), frame.to_dict()):
        source = open_table(table, "The log", ExpectedColumns(needed=[]))
        assert source.read_all(["", "reward"]).frame.equals(frame)
