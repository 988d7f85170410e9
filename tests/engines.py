"""Real SQL engines. Each takes an Arrow table with an `id`, and runs a query as a view over it."""

import csv
import io
import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
import pytest

TYPES = {
    pa.float64(): "DOUBLE PRECISION",
    pa.float32(): "REAL",
    pa.int64(): "BIGINT",
    pa.bool_(): "BOOLEAN",
    pa.date32(): "DATE",
    pa.timestamp("us"): "TIMESTAMP",
}
READ = "SELECT * FROM scored ORDER BY id"


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def creation(table, types=TYPES):
    columns = (f"{quoted(field.name)} {types.get(field.type, 'TEXT')}" for field in table.schema)
    return f"CREATE TABLE data ({', '.join(columns)})"


def rows_of(table):
    return zip(*(column.to_pylist() for column in table.columns), strict=True)


def in_sqlite(table, query, types=TYPES):
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(creation(table, types))
        rows = [[v.isoformat() if hasattr(v, "day") else v for v in row] for row in rows_of(table)]
        database.executemany(f"INSERT INTO data VALUES ({','.join('?' * table.num_columns)})", rows)
        database.execute(f"CREATE VIEW scored AS {query}")
        return pd.read_sql(READ, database)


def in_duckdb(table, query):
    with duckdb.connect(config={"threads": 1}) as database:
        database.from_arrow(table).create("data")
        database.execute(f"CREATE VIEW scored AS {query}")
        return database.sql(READ).df()


def postgres_programs():
    """Debian keeps them off the path."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    return next((Path(path).resolve().parent for path in found if path), None)


@contextmanager
def postgres_server():
    """In a folder of its own, and on a socket there alone. It refuses to run as root."""
    if os.name != "posix" or not (programs := postgres_programs()):
        pytest.skip("PostgreSQL is not installed. `.ci/run` installs it.")
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:  # A socket's path must be short.
        user = {"user": "nobody"} if os.getuid() == 0 else {}
        if user:
            shutil.chown(folder, **user)

        def run(program, *arguments, **options):
            options |= {"cwd": folder, "env": {"PGCLIENTENCODING": "UTF8"}, "encoding": "utf-8"}
            done = subprocess.run([programs / program, *arguments], capture_output=True, **options)
            assert done.returncode == 0, done.stderr[:1000]
            return done.stdout

        def in_postgres(table, query):
            cells = io.StringIO()
            rows = (["(null)" if v is None else v for v in row] for row in rows_of(table))
            csv.writer(cells, lineterminator="\n").writerows(rows)
            script = (
                f"BEGIN; {creation(table)}; COPY data FROM STDIN (FORMAT csv, NULL '(null)');\n"
                f"{cells.getvalue()}\\.\nCREATE VIEW scored AS {query}; {READ}; ROLLBACK;"
            )
            options = ("-XqvON_ERROR_STOP=1", "--csv", "-h", folder, "-U", "drrf", "postgres")
            answer = io.StringIO(run("psql", *options, input=script))
            return pd.read_csv(answer, dtype={"assigned": str})

        run("initdb", "-Ddata", "-Udrrf", "-Atrust", "-EUTF8", "--locale=C", "--no-sync", **user)
        settings = f"-c listen_addresses= -k {folder} -c fsync=off -c jit=off"
        run("pg_ctl", "start", "-Ddata", "-llog", "-o", settings, **user)
        try:
            yield in_postgres
        finally:
            run("pg_ctl", "stop", "-Ddata", "-mimmediate", **user)
