import gc

import pytest
import typer.main
from helpers import Outcome, fit, simulate
from hypothesis import HealthCheck, settings
from scored import arms_data, dose_data

from drrf_cli.commands.program import app
from drrf_cli.learners import crossfit

PROGRAM = typer.main.get_command(app)  # Once, since Typer would build it for every call.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would walk every library that the tests import.


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def drrf(capfdbinary):
    """Run a command in this process, which spares the imports."""

    def run(*arguments):
        with pytest.raises(SystemExit) as end:
            PROGRAM([str(argument) for argument in arguments], prog_name="drrf")
        out, err = capfdbinary.readouterr()
        return Outcome(end.value.code, out, err.decode())

    return run


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    """A saved model whose one target is x."""
    path = tmp_path_factory.mktemp("models") / "simple.drrf"
    fit(simulate()).save(path)
    return path


@pytest.fixture(scope="session")
def arms_model(tmp_path_factory):
    """Three named arms, with clusters and weights."""
    path = tmp_path_factory.mktemp("models") / "arms.drrf"
    roles = {"targets": "x,region", "controls": "w0,w1", "cluster": "school", "weights": "weight"}
    fit(arms_data(), **roles, trees=40).save(path)
    return path


@pytest.fixture(scope="session")
def dose_model(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "dose.drrf"
    fit(dose_data(), trees=40).save(path)
    return path


@pytest.fixture
def grid(tmp_path):
    path = tmp_path / "grid.csv"
    path.write_text("id,x\n007,0.25\n008,0.5\n009,0.75\n")
    return path


@pytest.fixture
def small_shards(monkeypatch):
    """Files of over 2,000 rows count as large, and shards hold up to 1,500."""
    for name, rows in (("LARGE_ROWS", 2000), ("MOST_SHARD_ROWS", 1500)):
        monkeypatch.setattr(f"drrf_cli.shards.dealing.{name}", rows)
    monkeypatch.setattr("drrf_cli.shards.dealing.WHOLE_SHARE", 0.02)


@pytest.fixture
def few_folds(monkeypatch):
    """Small fits get the folds of large ones, which halves their time."""
    for name in ("MOST_FOLDS", "USUAL_FOLDS"):
        monkeypatch.setattr(crossfit, name, crossfit.LEAST_FOLDS)
