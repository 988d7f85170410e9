"""Whole processes, side by side with their peers. Needs Linux and GNU time, and an idle machine."""

import compileall
import pickle
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from common import parser, print_table
from paper_designs import PUBLISHED_RMSE, simulate
from problems import FIRST_REPORT_SEED, file_problem, read_columns, semi_synthetic_files
from processes import DRRF, Cost, cost, in_turns

import drrf_cli

PEER = (sys.executable, Path(__file__).with_name("peer_process.py"))
ROLES = ("--outcome", "y", "--treatment", "d", "--target", "x*")

sys.path.append(str(Path(__file__).parents[1] / "tests"))


class Bench:
    def __init__(self, folder: Path, data: Path | None) -> None:
        self.folder, self.data = folder, data
        self.rows: list[list[str]] = []

    def save(self, name: str, columns: dict[str, np.ndarray]) -> Path:
        write = pyarrow.csv.write_csv if name.endswith("csv") else pyarrow.parquet.write_table
        write(pa.table(columns), self.folder / name)
        return self.folder / name

    def training(self, rows: int, controls: int, targets: int = 1, design: str = "binary2") -> Path:
        data = simulate(design, 10, FIRST_REPORT_SEED, rows, controls)
        extra = np.random.default_rng(1).uniform(size=(targets - 1, rows))
        data |= {f"x{j}": column for j, column in enumerate(extra, start=1)}
        if targets > 2:
            data["y"] = data["y"] + data["d"] * (extra[0] + (extra[1] > 0.5))
        return self.save(f"{design}-{rows}-{targets}.parquet", data)

    def queries(self, rows: int, targets: int, kind: str = "csv") -> Path:
        values = np.random.default_rng(2).uniform(0.01, 0.99, (targets, rows)).round(6)
        names = ["x", *(f"x{j}" for j in range(1, targets))]
        return self.save(f"query-{rows}-{targets}.{kind}", dict(zip(names, values, strict=True)))

    def fit(self, data: Path, **options: object) -> Cost:
        return cost(DRRF, "fit", data, *ROLES, "-o", data.with_suffix(".drrf"), **options)

    def model(self, targets: int) -> Path:
        data = self.training(5000, 100, targets)
        if not data.with_suffix(".drrf").exists():
            self.fit(data)
        return data.with_suffix(".drrf")

    def note(self, work: str, ours: Cost, other: str = "", theirs: Cost | None = None) -> None:
        def show(run: Cost) -> str:
            return f"{run.seconds:.3g} s, {run.megabytes:,.0f} MB"

        versus = (
            [f"{other}: {show(theirs)}", f"{theirs.seconds / ours.seconds:.3g}"]
            if theirs
            else [other, ""]
        )
        self.rows.append([work, show(ours), *versus])
        print(*self.rows[-1], file=sys.stderr, flush=True)

    def fits(self) -> None:
        for design in PUBLISHED_RMSE:
            data = self.training(5000, 100, design=design)
            ours, theirs = in_turns(
                (DRRF, "fit", data, *ROLES, "-o", self.folder / "model"),
                (*PEER, "fit", "dml-lasso", data, self.folder / "peer"),
            )
            self.note(f"`fit`, 5,000 × 100, {design}", ours, "dml-lasso", theirs)

    def defaults(self) -> None:
        data = self.training(5000, 100)
        theirs = cost(*PEER, "fit", "dml", data, self.folder / "peer")
        self.note("`fit`, 5,000 × 100, binary2", self.fit(data, repeats=2), "dml", theirs)

    def acic(self) -> None:
        problem = file_problem(semi_synthetic_files(self.data, "acic")[0])
        data, peer = self.save("acic.parquet", problem.train), self.folder / "peer"
        model = data.with_suffix(".drrf")
        ours, theirs = in_turns(
            (DRRF, "fit", data, *ROLES, "-o", model), (*PEER, "fit", "dml-lasso", data, peer)
        )
        self.note("`fit`, ACIC, 58 targets", ours, "dml-lasso", theirs)
        # Each column is drawn by itself, so that no row repeats. The first rows hold every level.
        rng = np.random.default_rng(2)
        columns = {
            name: np.append(values, rng.choice(values, 100_000 - len(values)))
            for name, values in problem.query.items()
        }
        rows = self.save("acic.csv", columns)
        ours, theirs = cost(DRRF, "ci", model, rows, repeats=3), cost(*PEER, "ci", peer, rows)
        self.note("`ci`, 100,000 rows, 58 targets", ours, "dml-lasso", theirs)

    def levels(self) -> None:
        data, rng = simulate("binary2", 10, FIRST_REPORT_SEED, 8000, 20), np.random.default_rng(3)
        sites = rng.integers(800, size=8000)
        data |= {"site": np.char.add("s", sites.astype(str))}
        data["y"] = data["y"] + rng.normal(size=800)[sites]
        command = (DRRF, "fit", self.save("sites.parquet", data), *ROLES, "-o", self.folder / "m")
        ours, without = in_turns(command, (*command, "--exclude", "site"))
        self.note("`fit`, 8,000 × 20, and a control of 800 levels", ours, "without it", without)

    def lookups(self) -> None:
        for targets in (1, 10):
            model, rows, peer = (
                self.model(targets),
                self.queries(200_000, targets),
                self.folder / "peer",
            )
            cost(*PEER, "fit", "dml-lasso", model.with_suffix(".parquet"), peer)
            for command in ("predict", "ci"):
                ours, theirs = (
                    cost(DRRF, command, model, rows, repeats=3),
                    cost(*PEER, command, peer, rows),
                )
                self.note(
                    f"`{command}`, 200,000 rows, {targets} target(s)", ours, "dml-lasso", theirs
                )

    def start(self) -> None:
        ours = cost(DRRF, "predict", self.model(1), self.queries(100, 1), repeats=10)
        bare = cost(sys.executable, "-c", "import numpy, pyarrow, typer", repeats=10)
        self.note("`predict`, 100 rows", ours, "bare import", bare)

    def explain(self) -> None:
        from shap_export import each_tree

        path, rows = self.model(10), self.queries(1000, 10)
        model = drrf_cli.DRRF.load(path)._model
        (self.folder / "trees").write_bytes(pickle.dumps(list(each_tree(model.effects[0].forest))))
        codes = model.bins.encode(np.array(list(read_columns(rows).values())))
        coded = self.save("codes.csv", {f"x{j}": column for j, column in enumerate(codes)})
        ours, theirs = (
            cost(DRRF, "explain", path, rows, repeats=2),
            cost(*PEER, "shap", self.folder / "trees", coded),
        )
        self.note("`explain`, 1,000 rows, 10 targets", ours, "shap", theirs)

    def streams(self) -> None:
        model, parquet, text = (
            self.model(1),
            self.queries(10**7, 1, "parquet"),
            self.queries(10**7, 1),
        )
        for command in ("predict", "ci"):
            self.note(f"`{command}`, 10,000,000 rows, Parquet", cost(DRRF, command, model, parquet))
            self.note(
                f"`{command}`, 10,000,000 rows, CSV pipe",
                cost(DRRF, command, model, "-", pipe_from=text),
            )

    def orthogonal(self) -> None:
        """Seconds per query within one process, since these refit at every query."""
        from peer_process import by_prefix
        from peers import ORTHOGONAL, build

        warnings.simplefilter("ignore")
        model = self.model(1)
        data, grid = read_columns(model.with_suffix(".parquet")), np.linspace(0.1, 0.9, 20)
        ours = drrf_cli.DRRF.load(model)
        asks = {"drrf": lambda: ours.predict({"x": grid})}
        for peer in (build(name, discrete=True) for name in ORTHOGONAL):
            peer.fit(data["y"], data["d"], X=by_prefix(data, "x"), W=by_prefix(data, "w"))
            asks[type(peer).__name__] = lambda peer=peer: peer.effect(grid[:, None])
        seconds = {}
        for name, ask in asks.items():
            start = time.perf_counter()
            ask()
            seconds[name] = (time.perf_counter() - start) / len(grid)
        rows = [
            [name, f"{each:.2g}", f"{each / seconds['drrf']:,.0f}"]
            for name, each in seconds.items()
        ]
        print_table(["method", "seconds per query", "times ours"], rows)


WORK = (
    "fits",
    "defaults",
    "acic",
    "levels",
    "lookups",
    "start",
    "explain",
    "streams",
    "orthogonal",
)

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("work", nargs="+", choices=WORK)
    arguments = options.parse_args()
    if "acic" in arguments.work and arguments.data is None:
        options.error("give the real files' folder with --data")
    # pip did this for the peers. An editable install would be timed compiling its own source.
    compileall.compile_dir(Path(drrf_cli.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.data)
        for name in arguments.work:
            getattr(bench, name)()
        print_table(["work", "drrf", "beside", "its time over ours"], bench.rows)
