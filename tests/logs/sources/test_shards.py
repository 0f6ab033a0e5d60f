"""A folder or a glob gives exactly the table's rows."""

import errno
import json
import os
import urllib.parse

import polars as pl
import pytest

import dcips_jax as dc


def write(root, path, rows):
    """Each file has a power of two of rows, so a count tells which were read."""
    (root / path).parent.mkdir(parents=True, exist_ok=True)
    pl.DataFrame({"reward": [1] * rows, "pscore": 0.5, "target_propensity": 0.5}).write_parquet(root / path)


def rows(log, **options):
    return dc.evaluate(log, **options).diagnostics["rows"]


def warnings(log):
    return " ".join(dc.evaluate(log).warnings)


def add(path, **more):
    return {"add": {"path": urllib.parse.quote(path, "/="), "dataChange": True, **more}}


def remove(path):
    return {"remove": add(path)["add"]}


def commit(root, version, *actions):
    records = root / "_delta_log"
    records.mkdir(exist_ok=True)
    lines = [json.dumps(action) + "\n" for action in actions]
    (records / f"{version:020}.json").write_text("".join(lines))


@pytest.fixture
def delta(tmp_path):
    """Its rows are those of the files with 2 and 4."""
    root = tmp_path / "table"
    write(root, "day=1/old.parquet", 1)
    write(root, "day=1/new.parquet", 2)
    write(root, "day=a%20b/kept.parquet", 4)
    write(root, "day=1/failed.parquet", 8)

    commit(root, 0, {"protocol": {"minReaderVersion": 1}}, add("day=1/old.parquet"), add("day=a%20b/kept.parquet"))
    commit(root, 1, {"commitInfo": {}}, add("day=1/new.parquet"), remove("day=1/old.parquet"))
    return root


def test_a_delta_table_however_it_is_reached(delta, monkeypatch):
    (delta.parent / "link").symlink_to(delta / "day=1")
    assert rows(delta) == 6
    assert rows(delta.parent) == 6
    assert rows(delta / "**" / "*.parquet") == 6
    assert rows(delta / "day=1") == 2
    assert rows(delta.parent / "link") == 2

    by_day = dc.evaluate(delta, columns={"segment": "day"})
    assert by_day.lift["segment"].to_list() == [None, "1", "a b"]

    monkeypatch.chdir(delta / "day=1")
    assert rows("*.parquet") == 2


@pytest.mark.parametrize("is_checkpointed", [False, True])
def test_a_delta_table_whose_partitions_are_not_in_its_paths(tmp_path, is_checkpointed):
    write(tmp_path, "x7/a.parquet", 1)
    write(tmp_path, "land=c%2Fd/b.parquet", 2)
    partitions = {
        "x7/a.parquet": {"land": "de", "day": "2026-03-01"},
        "land=c%2Fd/b.parquet": {"land": "c/d", "day": "2026-03-09"},
    }
    commit(tmp_path, 0, *(add(path, partitionValues=values) for path, values in partitions.items()))
    if is_checkpointed:
        files = [
            add(path, partitionValues=[{"key": key, "value": value} for key, value in values.items()])
            for path, values in partitions.items()
        ]
        pl.DataFrame(files).write_parquet(tmp_path / "_delta_log" / f"{0:020}.checkpoint.parquet")

    for log in (tmp_path, sorted(tmp_path.glob("*/?.parquet"))):
        result = dc.evaluate(log, columns={"segment": "land", "time": "day"})
        assert result.lift["segment"].to_list() == [None, "c/d", "de"]
        assert (result.diagnostics["first_period"], result.diagnostics["last_period"]) == ("2026-03-01", "2026-03-09")


def test_a_delta_table_whose_early_records_are_a_checkpoint(delta):
    files = [add("day=1/new.parquet"), add("day=a%20b/kept.parquet"), {"add": None}]
    pl.DataFrame(files).write_parquet(delta / "_delta_log" / f"{1:020}.checkpoint.parquet")
    (delta / "_delta_log" / f"{0:020}.json").unlink()
    commit(delta, 2, add("day=1/new.parquet"), remove("day=1/new.parquet"), remove("day=a%20b/kept.parquet"))
    assert rows(delta) == 2


@pytest.mark.parametrize(
    ("version", "action", "message"),
    [
        (2, add("day=1/new.parquet", deletionVector={"cardinality": 1}), "deletion vectors.*scan_delta"),
        (2, {"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        (2, {"protocol": {"readerFeatures": ["catalogManaged"]}}, "catalogManaged"),
        (2, {"add": {"path": "s3://bucket/a.parquet"}}, "shallow clone"),
        (2, {"add": 1}, "damaged"),
        (3, {"commitInfo": {}}, "lack version 2"),
        (2, add("day=2/lost.parquet"), r"lost\.parquet is missing from the Delta Lake table"),
    ],
)
def test_a_delta_table_that_its_files_do_not_give(delta, version, action, message):
    commit(delta, version, action)
    with pytest.raises(dc.InputError, match=message):
        rows(delta)


def test_named_files_are_read_and_stale_ones_are_said_to_be(delta):
    every_file = sorted(delta.glob("*/*.parquet"))
    assert rows(every_file) == 15
    assert "failed.parquet is read, but it is no current file" in warnings(every_file)
    assert "current file" not in warnings(delta / "day=1" / "new.parquet")
    with pytest.raises(dc.InputError, match="holds no current file"):
        rows(delta / "*" / "old*")


def test_sparks_streaming_output_after_it_was_moved(tmp_path):
    write(tmp_path, "day=a b/first.parquet", 1)
    write(tmp_path, "day=2/second.parquet", 2)
    write(tmp_path, "day=2/failed.parquet", 4)

    (tmp_path / "_spark_metadata").mkdir()
    paths_by_batch = {"9.compact": "day=a%20b/first", "10": "day=2/second", ".11.tmp": "day=2/failed"}
    for batch, path in paths_by_batch.items():
        record = {"path": f"hdfs://cluster/run=7/out/{path}.parquet", "action": "add"}
        (tmp_path / "_spark_metadata" / batch).write_text(f"v1\n{json.dumps(record)}")
    assert rows(tmp_path) == 3


@pytest.mark.parametrize(
    ("record", "name"), [(".hoodie/hoodie.properties", "Hudi"), ("metadata/00001-a.metadata.json", "Iceberg")]
)
def test_other_lakes_are_refused_by_name(tmp_path, record, name):
    write(tmp_path, "data/day=1/a.parquet", 1)
    (tmp_path / record).parent.mkdir()
    (tmp_path / record).write_text("{}")
    for log in [tmp_path, tmp_path / "data", tmp_path / "**" / "*.parquet"]:
        with pytest.raises(dc.InputError, match=f"the {name} table.*Export it first"):
            rows(log)
    assert "may hold deleted rows" in warnings(tmp_path / "data" / "day=1" / "a.parquet")


def test_links_are_followed_and_each_file_is_read_once(tmp_path):
    root = tmp_path / "log"
    write(root, "day=1/a.parquet", 1)
    write(tmp_path, "archive/a.parquet", 2)
    write(tmp_path, "other/a.parquet", 4)
    (root / "day=0").symlink_to(tmp_path / "archive")
    (root / "current").symlink_to("day=1")
    (root / "day=1" / "up").symlink_to(tmp_path)
    for log in [root, root / "**" / "*.parquet", root / "*" / "a.parquet", root / "**"]:
        assert rows(log, columns={"segment": "day"}) == 3

    (root / "day=2").symlink_to(tmp_path / "unmounted")
    for log in [root, root / "*" / "a.parquet"]:
        with pytest.raises(dc.InputError, match="day=2"):
            rows(log)


def test_a_subfolder_that_cannot_be_opened(tmp_path, monkeypatch):
    write(tmp_path, "day=1/a.parquet", 1)
    write(tmp_path, "day=2/a.parquet", 2)
    scandir = os.scandir

    def forbidding(path):  # Permissions do not bind the superuser, who runs many test machines.
        if str(path).rstrip("/").endswith("day=2"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", forbidding)
    for log in [tmp_path, tmp_path / "**" / "*.parquet"]:
        with pytest.raises(dc.InputError, match="day=2: Permission denied"):
            rows(log)


def test_unfinished_output_is_skipped_unless_it_is_asked_for(tmp_path):
    root = tmp_path / "_jobs"
    write(root, "_day=1/a.parquet", 1)
    write(root, "_temporary/0/a.parquet", 2)
    write(root, ".staging/a.parquet", 4)

    for pattern in ["", "**/*.parquet", "*", "*/*", "../_jobs/**"]:
        assert rows(root / pattern) == 1
    for pattern in ["_temporary/*/*", "_temp*/**/*.parquet"]:
        assert rows(root / pattern) == 2

    expanded_by_a_shell = sorted(root.glob("_*/**/*.parquet"))
    assert "_temporary is where a job keeps unfinished output" in warnings(expanded_by_a_shell)
    assert "unfinished" not in warnings(root)
