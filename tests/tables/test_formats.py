"""One log in every format, shape and number of shards gives one result."""

import bz2
import functools
import gzip
import io
import json
import os
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from dcips_jax.tables import files, text

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

SHARED = Path(__file__).parents[3] / "shared" / "data" / "vowpal-wabbit"
RNG = np.random.default_rng(0)
ACTION = RNG.integers(3, size=60)
LOG = pl.DataFrame(
    {
        "action": ACTION + 1,
        "reward": RNG.integers(3, size=60) * 1.234,
        "pscore": np.take([0.5, 0.25, 0.25], ACTION),
    }
)
IPS = (LOG["reward"] / 3 / LOG["pscore"]).mean()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


def ips(log, target="uniform", **options):
    return dc.evaluate(log, target=target, **options).table["estimate"][0]


def as_json_array(log):
    return json.dumps(log.to_dicts(), indent=1) + "\n"


def as_vw_lines(log):
    return "".join(f"{action}:{-reward}:{propensity} tag|f x\n" for action, reward, propensity in log.rows())


def as_vw_paragraphs(log):
    content = ""
    for action, reward, propensity in log.rows():
        content += "shared |u x\n"
        for offered in (1, 2, 3):
            if offered == action:
                content += f"0:{-reward}:{propensity} "
            content += f"|a item{offered}\n"
        content += "\n"
    return content


def as_dsjson(log):
    content = ""
    for action, reward, propensity in log.rows():
        others = {1, 2, 3} - {action}
        event = {
            "_label_cost": -reward,
            "_label_probability": propensity,
            "_label_Action": action,
            "_labelIndex": action - 1,
            "a": [action, *others],
            "c": {"user": {"country": "de"}},
        }
        content += json.dumps(event) + "\n"
    return content


TEXTS = {
    "csv": pl.DataFrame.write_csv,
    "json lines": pl.DataFrame.write_ndjson,
    "json array": as_json_array,
    "vw": as_vw_lines,
    "vw paragraphs": as_vw_paragraphs,
    "dsjson": as_dsjson,
}
BINARIES = {
    "parquet": pl.DataFrame.write_parquet,
    "arrow": pl.DataFrame.write_ipc,
    "arrow stream": pl.DataFrame.write_ipc_stream,
    "excel": functools.partial(pl.DataFrame.write_excel, position="B3"),
}
FORMATS = [*TEXTS, *BINARIES]


def stored(name, log):
    """The bytes of a log in the named format."""
    if name in TEXTS:
        return TEXTS[name](log).encode()
    buffer = io.BytesIO()
    BINARIES[name](log, buffer)
    return buffer.getvalue()


def with_blank_lines(content):
    """In vw's paragraphs a blank line ends an event, so more go only where there is one."""
    gap = "\n\n" if "shared" in content else "\n"
    spaced = content.replace(gap, gap + "\n")
    return f"\n{spaced}\n".encode()


SAVED = {
    "crlf": lambda content: content.replace("\n", "\r\n").encode(),
    "mark": lambda content: content.encode("utf-8-sig"),
    "utf-16": lambda content: content.replace("\n", "\r\n").encode("utf-16"),
    "blank lines": with_blank_lines,
    "no last newline": lambda content: content.strip().encode(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_whole_packed_and_in_shards(name, tmp_path):
    expected = dc.evaluate(LOG, target="uniform")
    assert expected.table["estimate"][0] == pytest.approx(IPS)

    folder = tmp_path / "shards"
    folder.mkdir()
    (folder / "_SUCCESS").touch()
    (folder / ".part-0.crc").write_bytes(b"\0crc")
    for index, pack in enumerate((bytes, gzip.compress, zstd.compress)):
        shard = LOG.slice(20 * index, 20)
        (tmp_path / f"whole{index}").write_bytes(pack(stored(name, LOG)))
        (folder / f"part-{index}").write_bytes(pack(stored(name, shard)))

    wholes = list(tmp_path.glob("whole*"))
    shards = list(folder.glob("part*"))
    for log in (*wholes, folder, folder / "*", shards):
        result = dc.evaluate(log, target="uniform")
        np.testing.assert_allclose(result.table[:, 1:], expected.table[:, 1:], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it_in_chunks_of_any_size(name, path, monkeypatch):
    content = TEXTS[name](LOG)
    for size in (text.CHUNK_BYTES, 701):
        monkeypatch.setattr(text, "CHUNK_BYTES", size)
        for way, save in SAVED.items():
            path.write_bytes(save(content))
            assert ips(path) == pytest.approx(IPS), way


@pytest.mark.parametrize(
    ("name", "lost"), [("csv", 6), ("json lines", 4), ("json array", 12), ("vw", 12), ("dsjson", 4)]
)
def test_a_cut_off_last_line_is_refused_by_its_number(name, lost, path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 500)
    content = TEXTS[name](LOG)[:-lost]
    path.write_text(content)

    last_line = len(content.splitlines())
    with pytest.raises(dc.InputError, match=rf"log, line {last_line}\b"):
        ips(path)


def test_a_decimal_mark_that_shows_in_a_later_chunk_is_not_missed(path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 200)
    path.write_text("reward;w\n" + "1.234;1\n" * 100 + "1.234,5;1\n")
    with pytest.raises(dc.InputError, match=r"line 2, column 'reward'.*--decimal"):
        dc.evaluate(path, columns={"weight": "w"})


def test_hive_partitions_are_columns(path):
    log = LOG.with_columns(country=pl.Series(["a/b", "fr"] * 30))
    log.write_parquet(path, partition_by="country")

    # polars stores the country in each file too, where other writers leave it to the folder's name.
    for shard in path.rglob("*.parquet"):
        rows = pl.read_parquet(shard, hive_partitioning=False)
        rows.select("pscore", "reward", "action").write_parquet(shard)

    result = dc.evaluate(path, target="uniform", columns={"segment": "country"})
    assert result.lift["segment"].to_list() == [None, "a/b", "fr"]
    assert result.table["estimate"][0] == pytest.approx(IPS)


def test_shards_may_order_their_columns_and_errors_name_the_shard(tmp_path):
    LOG[:30].write_csv(tmp_path / "a.csv")
    LOG[30:].select("pscore", "action", Reward="reward").write_csv(tmp_path / "b.csv")
    assert ips(tmp_path) == pytest.approx(IPS)

    with pytest.raises(dc.InputError, match="given twice"):
        ips([tmp_path, tmp_path / "a.csv"])

    (tmp_path / "c.csv").write_text("action,reward,pscore\n1,1,0.5\n1,1,0\n")
    with pytest.raises(dc.InputError, match=r"c\.csv, line 3, column 'pscore'"):
        ips(tmp_path)


@pytest.mark.parametrize("name", FORMATS)
def test_a_files_name_is_never_a_glob(name, tmp_path):
    (tmp_path / "day[1]").write_bytes(stored(name, LOG))
    (tmp_path / "day1").write_bytes(stored(name, LOG.with_columns(reward=0.0)))
    assert ips(tmp_path / "day[1]") == pytest.approx(IPS)


def test_standard_input(monkeypatch):
    piped = io.BytesIO(stored("parquet", LOG))
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=piped, isatty=lambda: False))
    assert ips("-") == pytest.approx(IPS)


def test_a_named_pipe(path):
    os.mkfifo(path)
    content = gzip.compress(stored("vw", LOG))
    writer = threading.Thread(target=path.write_bytes, args=[content], daemon=True)
    writer.start()
    assert ips(path) == pytest.approx(IPS)


def test_the_small_logs(data):
    found = ips(data / "probability_vectors.jsonl", target=None, columns={"reward": "outcome.reward"})
    assert found == pytest.approx(0.8)

    assert ips(data / "densities.csv", target=None, densities=True) == pytest.approx(0.5)
    with pytest.raises(dc.InputError, match=r"line 2.*--densities"):
        dc.evaluate(data / "densities.csv")

    result = dc.evaluate(data / "skipped_events.dsjson", target="uniform")
    assert result.table["estimate"][0] == pytest.approx(0.78125)
    assert result.warnings[:2] == [
        "This is a Vowpal Wabbit log, so each reward is minus the cost.",
        "1 event is left out, as it is skipped by _skipLearn.",
    ]


@pytest.mark.skipif(not SHARED.exists(), reason="Vowpal Wabbit's test logs are not beside the project")
@pytest.mark.parametrize(
    ("file", "events", "expected"),
    [
        ("dsjson_cb.json", 23, 0.153453),
        ("cb_eval", 8, -0.5),
        ("cb_test.ldf", 2, -1 / 3),
        ("cb_simple_pdrop.json", 1, 1),
    ],
)
def test_vowpal_wabbits_own_logs(file, events, expected):
    result = dc.evaluate(SHARED / file, target="uniform")
    assert result.diagnostics["rows"] == events
    assert result.table["estimate"][0] == pytest.approx(expected, abs=1e-6)


def test_predictions_of_the_real_vw_give_what_vw_estimators_gives(data):
    peers = json.loads((data / "more_peer_values.json").read_text())
    for name, peer in peers["vowpal"].items():
        result = dc.evaluate(data / "vowpal" / peer["log"], target=data / "vowpal" / name)
        estimates = result.table["estimate"][:2].to_list()
        assert estimates == pytest.approx([peer["ips"], peer["snips"]], rel=1e-9), name


def test_too_few_or_too_many_predictions_are_refused(data, tmp_path):
    log = data / "vowpal" / "single.txt"
    lines = (data / "vowpal" / "single_legacy_actions.predictions").read_text().splitlines(keepends=True)
    wrong = tmp_path / "wrong"

    wrong.write_text("".join(lines[1:]))
    with pytest.raises(dc.InputError, match="only 59 predictions"):
        dc.evaluate(log, target=wrong)

    wrong.write_text("".join(lines * 2))
    with pytest.raises(dc.InputError, match="120 predictions and the log 60"):
        dc.evaluate(log, target=wrong)


def test_the_evaluation_form_and_listed_actions(path):
    path.write_text("1 1:-1:0.5 | a\n2 1:-1:0.5 | b\n2 2:-3:0.25 'tag | c\n")
    assert ips(path, target=None) == pytest.approx((2 + 12) / 3)

    path.write_text("1:-1:0.5 2 | a\n1 2:-1:0.5 3 4 | b\n")
    assert ips(path) == pytest.approx((1 + 0.5) / 2)


def test_a_field_of_an_events_context_is_a_column(path):
    path.write_text(as_dsjson(LOG))
    result = dc.evaluate(path, target="uniform", columns={"segment": "c.user.country"})
    assert result.lift["segment"].to_list() == [None, "de"]


@pytest.mark.parametrize(("name", "log_of_zero"), [("parquet", -np.inf), ("json lines", -900), ("csv", -900)])
def test_vectors_logarithms_and_nested_fields(name, log_of_zero, path):
    logging = np.log([0.5, 0.25, 0.25]).tolist()
    target = [0, log_of_zero, log_of_zero]
    if name == "csv":
        columns = {
            "pscore": pl.lit(str(logging)),
            "target_propensity": pl.lit(str(target)),
            "out.reward": pl.col("reward"),
        }
    else:
        columns = {
            "pscore": logging,
            "target_propensity": [float(value) for value in target],
            "out": pl.struct("reward"),
        }
    log = LOG.select(pl.col("action") - 1, **columns)
    path.write_bytes(stored(name, log))

    named = {"reward": "out.reward"}
    assert ips(path, columns=named, log_probabilities=True) == pytest.approx(IPS)

    weights = np.where(ACTION == 0, 2, 0)
    expected = (LOG["reward"] * weights).mean()
    assert ips(path, target=None, columns=named, log_probabilities=True) == pytest.approx(expected)

    with pytest.raises(dc.InputError, match="--log-probabilities"):
        ips(path, columns=named)


def test_an_index_from_one_is_refused():
    with pytest.raises(dc.InputError, match=r"row 2, column 'action': not an index.*subtract 1"):
        ips({"action": [1, 2], "reward": [1, 1], "pscore": [[0.5, 0.5]] * 2})


def test_a_target_table_by_context():
    log = {
        "action": list("aba"),
        "country": ["de", "de", "fr"],
        "kind": list("xyx"),
        "reward": [1] * 3,
        "pscore": [0.5] * 3,
    }
    by_country = {
        "Country": ["de", "de", "fr", "fr"],
        "action": list("abab"),
        "kind": list("xyxy"),
        "probability": [0.1, 0.9, 1, 0],
    }
    assert ips(log, target=by_country) == pytest.approx(4 / 3)

    with pytest.raises(dc.InputError, match=r"row 3, column 'country'.*lacks the Country"):
        ips(log | {"country": ["de", "de", "it"]}, target=by_country)

    by_action = {"action": ["a", "b"], "kind": ["x", "y"], "probability": [0.25, 0.75]}
    assert ips(log, target=by_action) == pytest.approx(2.5 / 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (bz2.compress(b"reward\n1\n"), "bzcat"),
        (b"SQLite format 3\0", "SQLite"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"\x80\x04\x95", "pickle"),
        (b'{\n "reward": [1]\n}', "one JSON object"),
        (b"ccb shared | a\nccb action | b\n", r"conditional contextual bandit.*list_id"),
        (b'{"_outcomes": [], "c": {}}\n', "slates or conditional"),
        (b"ca 1.5:0:0.1 | a\n", "--densities"),
        (b"1:0:0.5 2:1:0.5 | a\n1:0:0.5 | a\n", "line 1: there are two labels"),
        (b'{"reward": ' + b"[" * 200_000 + b"]" * 200_000 + b"}\n", "line 1: nested too deeply"),
        (zstd.compress(b"reward,pscore\n1,1\n" * 50)[:-5], "incomplete zstd"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(content, message, path):
    path.write_bytes(content)
    with pytest.raises(dc.InputError, match=message):
        ips(path)


def test_limits(path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 1000)
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 5000)
    monkeypatch.setattr(files, "UNPACKED_ALLOWANCE", 1000)

    path.write_text(LOG.write_csv() + "1" * 10_000)
    with pytest.raises(dc.InputError, match="line 62: longer than 5,000 bytes"):
        ips(path)

    path.write_bytes(zstd.compress(stored("csv", LOG) + b"\n" * 10**7))
    with pytest.raises(dc.InputError, match="unpacks to more than"):
        ips(path)
