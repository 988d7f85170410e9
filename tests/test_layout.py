"""Imports run one way through the folders."""

import re

import pytest
from helpers import ROOT

from drrf_cli.studies.catalogue import ESTIMANDS, estimand_class

PACKAGE = ROOT / "drrf_cli"
# Each may import only from itself and from those before it.
ORDER = [
    *("wording", "codes", "findings", "limits", "specification", "remedies", "seeds", "arrays"),
    *("inference", "sample", "workers", "lasso", "network", "forest", "effect", "learners"),
    *("files", "columns", "drawing", "overlap", "studies", "model", "analysis", "checks"),
    *("shards", "request", "fit", "display", "export", "api", "commands"),
]
NUMERIC = {"lasso", "network", "forest", "effect", "learners"}


def source_of(part):
    paths = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*")]
    kinds = (".py", ".pyx", ".pxd")
    return "\n".join(path.read_text("utf-8") for path in paths if path.suffix in kinds)


def imports_of(part):
    """The folders of this package, and the other packages, that a part imports."""
    names = re.findall(r"^\s*(?:from|import) ([\w.]+)", source_of(part), re.M)
    return {name.removeprefix("drrf_cli.").partition(".")[0] for name in names}


def test_every_part_has_a_place():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} - {"__init__", "__main__"} == set(ORDER)


@pytest.mark.parametrize("part", ORDER)
def test_imports_run_one_way(part):
    assert not imports_of(part) & set(ORDER[ORDER.index(part) + 1 :])


@pytest.mark.parametrize("part", sorted(NUMERIC))
def test_the_numeric_folders_see_only_arrays(part):
    assert not imports_of(part) & {"pyarrow", "typer", "rich", "pathlib", "os"}


def test_files_and_columns_know_nothing_of_the_learners():
    assert not (imports_of("files") | imports_of("columns")) & NUMERIC
    assert "sample" not in imports_of("files")


def test_commands_use_no_private_member_of_the_library():
    assert set(re.findall(r"(\w+|\))\._[a-z]", source_of("commands"))) <= {"os", "self"}


def test_commands_leave_the_orchestration_to_the_library():
    assert not imports_of("commands") & {"shards", "checks", "overlap", "studies", *NUMERIC}
    assert not re.findall(r"^from drrf_cli.analysis", source_of("commands"), re.M)


@pytest.mark.parametrize(
    "mention",
    [
        r"(?i)instrument",
        r"(?i)horizon\b|survival|--event|[\"']event[\"']",
        r"--before|\.before\b|[\"']before[\"']",
        r"--shift|(spec|schema)\.shift\b|kind == .shift",
        r"--policy|(spec|schema)\.policy\b",
        r"[\"']custom[\"']|Custom\b",
    ],
)
def test_an_estimand_is_hardly_known_outside_its_module(mention):
    homes = {"studies", "recognition"}  # The second advises each by its options.
    others = (path for path in PACKAGE.rglob("*.py") if not homes & {*path.parts})
    assert len([path for path in others if re.search(mention, path.read_text("utf-8"))]) <= 5


def test_each_estimand_is_listed_under_its_kind():
    assert [estimand_class(kind).kind for kind in ESTIMANDS] == list(ESTIMANDS)
