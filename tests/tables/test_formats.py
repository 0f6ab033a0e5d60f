"""One log in every format, shape and number of parts gives one result."""

import bz2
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
    {"action": ACTION + 1, "reward": RNG.integers(3, size=60) * 1.234, "pscore": np.take([0.5, 0.25, 0.25], ACTION)}
)
IPS = (LOG["reward"] / 3 / LOG["pscore"]).mean()


def ips(log, **options):
    return dc.evaluate(log, **{"target": "uniform"} | options).table["estimate"][0]


def written(write):
    def run(log):
        buffer = io.BytesIO()
        write(log, buffer)
        return buffer.getvalue()

    return run


def paragraph(action, reward, chance):
    lines = (f"{f'0:{-reward}:{chance} ' * (k == action)}|a item{k}\n" for k in (1, 2, 3))
    return "shared |u x\n" + "".join(lines) + "\n"


def event(action, reward, chance):
    label = {"_label_cost": -reward, "_label_probability": chance, "_label_Action": action, "_labelIndex": action - 1}
    return json.dumps(label | {"a": [action, *{1, 2, 3} - {action}], "c": {"user": {"country": "de"}}}) + "\n"


TEXTS = {
    "csv": pl.DataFrame.write_csv,
    "json lines": pl.DataFrame.write_ndjson,
    "json array": lambda log: json.dumps(log.to_dicts(), indent=1) + "\n",
    "vw": lambda log: "".join(f"{a}:{-r}:{p} tag|f x\n" for a, r, p in log.rows()),
    "vw paragraphs": lambda log: "".join(paragraph(*row) for row in log.rows()),
    "dsjson": lambda log: "".join(event(*row) for row in log.rows()),
}
FORMATS = {name: lambda log, write=write: write(log).encode() for name, write in TEXTS.items()} | {
    "parquet": written(pl.DataFrame.write_parquet),
    "arrow": written(pl.DataFrame.write_ipc),
    "arrow stream": written(pl.DataFrame.write_ipc_stream),
    "excel": written(lambda log, buffer: log.write_excel(buffer, position="B3")),
}
SAVED = {
    "crlf": lambda content: content.replace("\n", "\r\n").encode(),
    "mark": lambda content: content.encode("utf-8-sig"),
    "utf-16": lambda content: content.replace("\n", "\r\n").encode("utf-16"),
    "blank lines": lambda content: (
        "\n" + (content.replace("\n\n", "\n\n\n") if "shared" in content else content.replace("\n", "\n\n")) + "\n"
    ).encode(),
    "no last newline": lambda content: content.strip().encode(),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_whole_packed_and_in_parts(name, tmp_path):
    expected = dc.evaluate(LOG, target="uniform")
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "_SUCCESS").touch()
    (tmp_path / "parts" / ".part-0.crc").write_bytes(b"\0crc")
    for index, pack in enumerate((bytes, gzip.compress, zstd.compress)):
        (tmp_path / f"whole{index}").write_bytes(pack(FORMATS[name](LOG)))
        (tmp_path / "parts" / f"part-{index}").write_bytes(pack(FORMATS[name](LOG[20 * index : 20 * index + 20])))
    for log in (
        *tmp_path.glob("whole*"),
        tmp_path / "parts",
        tmp_path / "parts" / "*",
        list(tmp_path.glob("parts/part*")),
    ):
        result = dc.evaluate(log, target="uniform")
        np.testing.assert_allclose(result.table[:, 1:], expected.table[:, 1:], rtol=1e-9)
    assert expected.table["estimate"][0] == pytest.approx(IPS)


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it_in_chunks_of_any_size(name, tmp_path, monkeypatch):
    for size in (text.CHUNK_BYTES, 701):
        monkeypatch.setattr(text, "CHUNK_BYTES", size)
        for way, save in SAVED.items():
            (tmp_path / "log").write_bytes(save(TEXTS[name](LOG)))
            assert ips(tmp_path / "log") == pytest.approx(IPS), way


@pytest.mark.parametrize(
    ("name", "lost"), [("csv", 6), ("json lines", 4), ("json array", 12), ("vw", 12), ("dsjson", 4)]
)
def test_a_cut_off_last_line_is_refused_by_its_number(name, lost, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 500)
    content = TEXTS[name](LOG)[:-lost]
    (tmp_path / "log").write_text(content)
    with pytest.raises(dc.InputError, match=rf"log, line {len(content.splitlines())}\b"):
        ips(tmp_path / "log")


def test_a_decimal_mark_that_shows_in_a_later_chunk_is_not_missed(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 200)
    (tmp_path / "log").write_text("reward;w\n" + "1.234;1\n" * 100 + "1.234,5;1\n")
    with pytest.raises(dc.InputError, match=r"line 2, column 'reward'.*--decimal"):
        dc.evaluate(tmp_path / "log", columns={"weight": "w"})


def test_hive_partitions_are_columns(tmp_path):
    LOG.with_columns(country=pl.Series(["a/b", "fr"] * 30)).write_parquet(tmp_path / "by", partition_by="country")
    for path in (tmp_path / "by").rglob("*.parquet"):
        pl.read_parquet(path, hive_partitioning=False).select("pscore", "reward", "action").write_parquet(path)
    result = dc.evaluate(tmp_path / "by", target="uniform", columns={"segment": "country"})
    assert result.lift["segment"].to_list() == [None, "a/b", "fr"]
    assert result.table["estimate"][0] == pytest.approx(IPS)


def test_parts_may_order_their_columns_and_errors_name_the_part(tmp_path):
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
    (tmp_path / "day[1]").write_bytes(FORMATS[name](LOG))
    (tmp_path / "day1").write_bytes(FORMATS[name](LOG.with_columns(reward=0.0)))
    assert ips(tmp_path / "day[1]") == pytest.approx(IPS)


def test_standard_input_and_a_named_pipe(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(FORMATS["parquet"](LOG)), isatty=lambda: False))
    assert ips("-") == pytest.approx(IPS)
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(
        target=(tmp_path / "pipe").write_bytes, args=[gzip.compress(FORMATS["vw"](LOG))], daemon=True
    ).start()
    assert ips(tmp_path / "pipe") == pytest.approx(IPS)


def test_the_small_logs(data):
    assert ips(data / "probability_vectors.jsonl", target=None, columns={"reward": "outcome.reward"}) == pytest.approx(
        0.8
    )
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
    assert (result.diagnostics["rows"], result.table["estimate"][0]) == (events, pytest.approx(expected, abs=1e-6))


def test_predictions_of_the_real_vw_give_what_vw_estimators_gives(data, tmp_path):
    for name, peer in json.loads((data / "more_peer_values.json").read_text())["vowpal"].items():
        table = dc.evaluate(data / "vowpal" / peer["log"], target=data / "vowpal" / name).table
        assert table["estimate"][:2].to_list() == pytest.approx([peer["ips"], peer["snips"]], rel=1e-9), name
    lines = (data / "vowpal" / "single_legacy_actions.predictions").read_text().splitlines(keepends=True)
    for wrong, message in ((lines[1:], "only 59 predictions"), (lines * 2, "120 predictions and the log 60")):
        (tmp_path / "wrong").write_text("".join(wrong))
        with pytest.raises(dc.InputError, match=message):
            dc.evaluate(data / "vowpal" / "single.txt", target=tmp_path / "wrong")


def test_the_evaluation_form_and_listed_actions(tmp_path):
    (tmp_path / "log").write_text("1 1:-1:0.5 | a\n2 1:-1:0.5 | b\n2 2:-3:0.25 'tag | c\n")
    assert ips(tmp_path / "log", target=None) == pytest.approx((2 + 12) / 3)
    (tmp_path / "log").write_text("1:-1:0.5 2 | a\n1 2:-1:0.5 3 4 | b\n")
    assert ips(tmp_path / "log") == pytest.approx((1 + 0.5) / 2)


def test_a_field_of_an_events_context_is_a_column(tmp_path):
    (tmp_path / "log").write_text(TEXTS["dsjson"](LOG))
    lifts = dc.evaluate(tmp_path / "log", target="uniform", columns={"segment": "c.user.country"}).lift
    assert lifts["segment"].to_list() == [None, "de"]


@pytest.mark.parametrize("name", ["parquet", "json lines", "csv"])
def test_vectors_logarithms_and_nested_fields(name, tmp_path):
    logging, target = (
        np.log([0.5, 0.25, 0.25]).tolist(),
        [0, -np.inf, -np.inf] if name == "parquet" else [0, -900, -900],
    )
    as_text = name == "csv"
    log = LOG.select(pl.col("action") - 1, pscore=pl.lit(str(logging)) if as_text else logging)
    log = log.with_columns(target_propensity=pl.lit(str(target)) if as_text else [float(x) for x in target])
    log = log.with_columns(LOG["reward"].alias("out.reward") if as_text else LOG.select(out=pl.struct("reward"))["out"])
    (tmp_path / "log").write_bytes(FORMATS[name](log))
    options = {"columns": {"reward": "out.reward"}, "log_probabilities": True}
    assert ips(tmp_path / "log", **options) == pytest.approx(IPS)
    assert ips(tmp_path / "log", target=None, **options) == pytest.approx((LOG["reward"] * (ACTION == 0) * 2).mean())
    with pytest.raises(dc.InputError, match="--log-probabilities"):
        ips(tmp_path / "log", columns=options["columns"])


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
    table = {
        "Country": ["de", "de", "fr", "fr"],
        "action": list("abab"),
        "kind": list("xyxy"),
        "probability": [0.1, 0.9, 1, 0],
    }
    assert ips(log, target=table) == pytest.approx(4 / 3)
    with pytest.raises(dc.InputError, match=r"row 3, column 'country'.*lacks the Country"):
        ips(log | {"country": ["de", "de", "it"]}, target=table)
    assert ips(log, target={"action": ["a", "b"], "kind": ["x", "y"], "probability": [0.25, 0.75]}) == pytest.approx(
        2.5 / 3
    )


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
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(dc.InputError, match=message):
        ips(tmp_path / "log")


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 1000)
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 5000)
    monkeypatch.setattr(files, "UNPACKED_ALLOWANCE", 1000)
    (tmp_path / "log").write_text(LOG.write_csv() + "1" * 10_000)
    with pytest.raises(dc.InputError, match="line 62: longer than 5,000 bytes"):
        ips(tmp_path / "log")
    (tmp_path / "log").write_bytes(zstd.compress(LOG.write_csv().encode() + b"\n" * 10**7))
    with pytest.raises(dc.InputError, match="unpacks to more than"):
        ips(tmp_path / "log")
