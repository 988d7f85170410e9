"""Parquet as lakehouses write it: partitions, Delta's log, old timestamps and checksums."""

import datetime
import json
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from drrf_cli import InputError


def part(folder, name="part.parquet", **columns):
    (path := Path("table", folder, name)).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, write_page_checksum=True, compression="none")
    return path


@pytest.mark.parametrize(
    ("keys", "values"),
    [
        (["02134", "90210"], ["02134", "90210"]),
        (["01", "1"], ["01", "1"]),
        (["1", "5000000000", "NULL"], [1, 5_000_000_000, None]),
        (["__HIVE_DEFAULT_PARTITION__"], [None]),
        (["a%2Fb%20c", "~"], ["a/b c", "~"]),
    ],
)
@pytest.mark.parametrize("name", ["key", "_key"])
def test_partition_keys_lose_nothing(read, name, keys, values):
    for x, key in enumerate(keys):
        part(f"{name}={key}", x=[x])
        Path(f"table/{name}={key}_$folder$").touch()
    Path("table/_SUCCESS").touch()
    part("_temporary", x=[9])
    assert read("table").table.to_pydict() == {"x": list(range(len(keys))), name: values}


@pytest.mark.skipif(sys.platform == "win32", reason="Links need a privilege there.")
def test_a_file_is_read_once_however_many_links_lead_to_it(read):
    for day in (1, 2):
        part(f"day={day}", x=[day])
    part("../elsewhere", x=[3])
    links = {"current": "day=2", "day=0": "day=1", "day=1/up": "../..", "day=3": "../elsewhere"}
    for name, target in (links | {"a": "../elsewhere", "day=2/b.parquet": "part.parquet"}).items():
        Path("table", name).symlink_to(target)
    sheet = read("table")
    assert sheet.table.to_pydict() == {"x": [1, 2, 3], "day": [1, 2, 3]}
    assert [finding.code for finding in sheet.reading.findings] == ["files_skipped"]


def test_only_what_databricks_committed_is_read(read):
    writes = {"cleared": 1, "overwritten": 2, "failed": 3, "good": 4, "retried": 4}
    names = {
        state: part("k=1", f"part-0-tid-{write}-{state}.parquet", state=[state]).name
        for state, write in writes.items()
    }
    for write in (2, 3, 4):
        Path(f"table/k=1/_started_{write}").touch()
    commits = {2: ([names["overwritten"]], []), 4: ([names["good"]], [names["overwritten"]])}
    for write, (added, removed) in commits.items():
        record = json.dumps({"added": added, "removed": removed})
        Path(f"table/k=1/_committed_{write}").write_text(record)
    assert read("table").table["state"].to_pylist() == ["cleared", "good"]
    Path("table/k=1/_committed_3").write_text('{"added": [')
    with pytest.raises(InputError, match="_committed_3"):
        read("table")


@pytest.mark.parametrize("source", ["table", "table/k=1"])
def test_only_what_a_stream_committed_is_read(read, source):
    for name in "abc":
        part("k=1", f"{name}.parquet", x=[name])
    Path("table/_spark_metadata").mkdir()
    for batch, name in (("9.compact", "a"), ("10", "c")):
        entry = json.dumps({"path": f"s3://bucket/table/k=1/{name}.parquet", "action": "add"})
        Path("table/_spark_metadata", batch).write_text(f"v1\n{entry}")
    assert read(source).table["x"].to_pylist() == ["a", "c"]


def test_spare_copies_are_not_read(read):
    for name in ("a.parquet", "a.parquet.bak", "a (1).parquet", "a - Copy.parquet"):
        part("", name, x=[1])
    part("", "a (2).parquet", x=[2])
    assert read("table").table["x"].to_pylist() == [2, 1]


def test_a_key_that_the_files_also_hold_is_taken_from_them(read):
    for key in (1, 2):
        part(f"key={key}", key=[key], x=[key / 2])
    assert read("table").table.equals(pa.table({"key": [1, 2], "x": [0.5, 1]}))


def test_parts_of_differing_types_are_one_table(read):
    part("", "a.parquet", kind=pa.array(["u"]).dictionary_encode(), x=[1], code=[7])
    part("", "b.parquet", x=[0.5], kind=["v"], code=["A7"], late=[True])
    assert read("table").table.to_pydict() == {
        "kind": ["u", "v"],
        "x": [1, 0.5],
        "code": ["7", "A7"],
        "late": [None, True],
    }


@pytest.mark.parametrize("source", ["table", "table/part.parquet"])
def test_a_bad_checksum_is_refused(read, source):
    path = part("", x=["precious"])
    path.write_bytes(path.read_bytes().replace(b"precious", b"previous", 1))
    with pytest.raises(InputError, match=r"part\.parquet is not whole"):
        read(source)


@pytest.mark.parametrize("source", ["table", "table/part.parquet"])
def test_sparks_last_day_is_kept(read, source):
    table = pa.table({"until": [datetime.datetime(9999, 12, 31)]})
    pq.write_table(table, part("", x=[1]), use_deprecated_int96_timestamps=True, store_schema=False)
    assert read(source).table.equals(table)


def test_a_delta_table_gives_its_current_rows(read):
    def rows(*xs):
        return pa.table({"key": ["01", "a b/%", None][: len(xs)], "x": xs})

    write_deltalake("table", rows(1, 2), partition_by="key")
    write_deltalake("table", rows(3, 4, 5), mode="overwrite")
    write_deltalake("table", rows(6), mode="append")
    DeltaTable("table").delete("x = 3")
    found = read("table").table.sort_by("x").to_pydict()
    assert found == {"key": ["a b/%", None, "01"], "x": [4, 5, 6]}
    with pytest.raises(InputError, match="is a Delta table"):
        read("table/key=01")


def test_a_delta_log_may_name_its_files_in_full(read):
    write_deltalake("table", pa.table({"x": [1, 2]}))
    (stored,), (log,) = Path("table").glob("*.parquet"), Path("table/_delta_log").glob("*.json")
    moved, text = stored.rename("a b.parquet").resolve(), log.read_text()
    for address in (moved.as_uri(), moved.as_uri().replace("///", "/")):
        log.write_text(text.replace(stored.name, address))
        assert read("table").table["x"].to_pylist() == [1, 2]
    log.write_text(text.replace(stored.name, "dbfs:/tables/a.parquet"))
    with pytest.raises(InputError, match="elsewhere, in 'dbfs:"):
        read("table")


def test_a_delta_table_that_only_allows_deletion_vectors_keeps_its_order(read):
    allowed = {"delta.enableDeletionVectors": "true"}
    write_deltalake("table", pa.table({"x": [3, 1, 2]}), configuration=allowed)
    assert read("table").table["x"].to_pylist() == [3, 1, 2]


@pytest.mark.parametrize(("mode", "stored"), [("name", "physical"), ("none", "x")])
def test_a_delta_table_with_a_deletion_vector_and_perhaps_renamed_columns(read, mode, stored):
    path = part("", **{stored: list(range(30))})
    mapping = {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "physical"}
    field = {"name": "x", "type": "long", "nullable": True, "metadata": {}}
    field["metadata"] = mapping if mode == "name" else {}
    features = ["columnMapping", "deletionVectors"]
    # Rows 3, 4, 7, 11, 18 and 29, as a Roaring bitmap in Z85.
    vector = "^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L"
    actions = {
        "protocol": {"minReaderVersion": 3, "minWriterVersion": 7}
        | {"readerFeatures": features, "writerFeatures": features},
        "metaData": {"id": "t", "format": {"provider": "parquet", "options": {}}}
        | {"schemaString": json.dumps({"type": "struct", "fields": [field]})}
        | {"partitionColumns": [], "configuration": {"delta.columnMapping.mode": mode}},
        "add": {"path": path.name, "size": path.stat().st_size, "modificationTime": 0}
        | {"partitionValues": {}, "dataChange": True, "stats": '{"numRecords": 30}'}
        | {
            "deletionVector": {"storageType": "i", "pathOrInlineDv": vector}
            | {"sizeInBytes": 44, "cardinality": 6}
        },
    }
    Path("table/_delta_log").mkdir()
    log = "\n".join(json.dumps({name: action}) for name, action in actions.items())
    Path(f"table/_delta_log/{0:020}.json").write_text(log)
    assert read("table").table["x"].to_pylist() == sorted(set(range(30)) - {3, 4, 7, 11, 18, 29})


def test_delta_without_its_library_names_the_extra(read, monkeypatch):
    write_deltalake("table", pa.table({"x": [1]}))
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match="`delta` extra"):
        read("table")


@pytest.mark.parametrize("source", ["table", "table/data", "."])
@pytest.mark.parametrize(
    ("mark", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/a.commit", "Hudi")]
)
def test_other_lakehouse_tables_are_refused_by_name(read, source, mark, name):
    part("data", x=[1])
    Path("table", mark).parent.mkdir()
    Path("table", mark).touch()
    with pytest.raises(InputError, match=name):
        read(source)
