import pytest
from engines import in_duckdb, in_sqlite, postgres_server


@pytest.fixture(scope="session")
def postgres():
    with postgres_server() as run:
        yield run


@pytest.fixture(params=["sqlite", "duckdb", "postgres"])
def engine(request):
    own = {"sqlite": in_sqlite, "duckdb": in_duckdb}
    return own.get(request.param) or request.getfixturevalue("postgres")
