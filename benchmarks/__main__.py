"""Run benchmarks, and write their tables into docs/benchmarks.md."""

import argparse
import compileall
import os
import sys
import tempfile
import time
import traceback
from pathlib import Path
from pkgutil import resolve_name

from joblib import Parallel, delayed

from benchmarks import page
from benchmarks.catalogue import BENCHMARKS
from benchmarks.running import ROOT, Missing, Run, cache_folder, code_digest, versions


def measure(name: str, run: Run) -> str | None:
    """Return a benchmark's table as Markdown, or None once its failure has been printed."""
    (function, *peers), start = BENCHMARKS[name], time.monotonic()
    try:
        versions(peers)
        table = resolve_name(f"benchmarks.{function}")(run).markdown()
    except Exception as error:
        reason = error if isinstance(error, Missing) else traceback.format_exc()
        print(f"{name}: FAILED. {reason}", file=sys.stderr, flush=True)
        return None
    print(f"{name}: {time.monotonic() - start:.0f} s", flush=True)
    return table


def renew(names: list[str], data: Path | None) -> list[str]:
    """Write each table as soon as it is measured, and return the names of those that failed."""
    digest, failed = code_digest(), []
    run = Run(cache_folder(digest), data)
    for name in names:
        table = measure(name, run)
        if code_digest() != digest:
            sys.exit(f"{name}: FAILED. The code changed during the run. Delete {run.cache}.")
        if table is None:
            failed.append(name)
        else:
            page.write_table(name, table, digest, versions(BENCHMARKS[name][1:]))
    return failed


def check(names: list[str]) -> list[str]:
    """Run the benchmarks side by side at a tiny size, and return the names of those that failed."""
    from benchmarks.real.miniatures import write_miniatures

    with tempfile.TemporaryDirectory() as scratch:
        run = Run(Path(scratch, "cache"), write_miniatures(Path(scratch)), is_tiny=True)
        tables = Parallel(-1, batch_size=1)(delayed(measure)(name, run) for name in names)
    return [name for name, table in zip(names, tables, strict=True) if table is None]


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"all by default: {', '.join(BENCHMARKS)}")
    parser.add_argument("--data", type=Path, help="the folder of the real files")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--tiny", action="store_true", help="only check that they run")
    mode.add_argument("--stale", action="store_true", help="list the tables of other code")
    given = parser.parse_args(words)
    names = [name for word in given.names for name in word.split(",")] or list(BENCHMARKS)
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]}. There are: {', '.join(BENCHMARKS)}")
    if given.stale:
        sys.stdout.writelines(f"{name}\n" for name in page.stale(names, code_digest()))
        return
    # Child processes must run the code that the digest is of, compiled as pip leaves the peers'.
    os.environ["PYTHONPATH"] = str(ROOT)
    compileall.compile_dir(ROOT / "drrf_cli", quiet=1)
    if failed := check(names) if given.tiny else renew(names, given.data):
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
