"""Error and coverage on problems with a known answer. Draws are kept in results/: delete the
folder of a method to measure it again."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from bayesian_peers import BAYESIAN_PEERS
from common import in_processes, parser, print_table
from draws import Draw, measure
from field_designs import DESIGNS as FIELD
from hard_designs import DESIGNS
from ours import ABLATIONS
from paper_designs import PUBLISHED_RMSE
from peers import ORTHOGONAL, PEERS
from problems import FIRST_REPORT_SEED, semi_synthetic_files
from shape_designs import HELD_OUT, MANY_ROWS, TUNED

Z90, Z95 = 1.645, 1.96
# grf 2.6.1 with its defaults: RMSE, error of the average, coverage of 95% intervals.
GRF = {"ihdp": (3.28, 0.227, 0.46), "acic": (1.81, 0.245, 0.54)}
DRAWS = {
    "field": 3,
    "small": 15,
    "paper": 5,
    "published": 5,
    "hard": 6,
    "tiny": 60,
    "grown": 2,
    "peers": 2,
    "baselines": 1,
    "shapes": 2,
    "many": 1,
    "shape cover": 6,
    "many cover": 3,
    "parts": 20,
}
GROWTH = 8
SMALL_FIELD = ("small_trial", "targeted_selection")  # Noisier from draw to draw, and cheaper.
ABLATED_PAPER = ("binary2", "continuous2")
ABLATED_FIELD = ("unrelated_arms", "targeted_selection", "wild_noise", "subgroup")
ABLATED_SHAPES = ("risk_score", "surface_confounding", "small_slopes", "districts")
FOREST_SHAPES = ("districts", "segments", "hot_spots", "hills_6")
# Parts that serve one kind of data, each with a design of that kind.
NARROW_PARTS = {
    "auto-no-noise": [("hard", "heavy_tails", 1), ("field", "wild_noise", 0)],
    "auto-no-clip": [("hard", "heavy_tails", 1)],
    "auto-no-neighbours": [("hard", "local_confounding", 1)],
}
# BCF takes long on many rows, so it runs only where the shapes lie near the axes.
BCF_SHAPES = ("seasons", "hot_spots", "districts", "sites")


class Cell(list):
    """The results of one method on the draws of one design."""

    @property
    def rmse(self) -> float:
        return float(np.mean([np.sqrt(np.mean(r["error"] ** 2)) for r in self]))

    @property
    def bias(self) -> float:
        return float(np.mean([r["error"].mean() for r in self]))

    @property
    def width(self) -> float:
        """Of a 90% interval, over the RMSE."""
        return 2 * Z90 * float(np.mean([r["std_error"].mean() for r in self])) / self.rmse

    def coverage(self, z: float = Z90) -> float:
        return float(np.mean([np.mean(np.abs(r["error"]) <= z * r["std_error"]) for r in self]))

    @property
    def average_errors(self) -> np.ndarray:
        """Each draw's, in its own standard errors."""
        return np.array([(r["average"] - r["true_average"]) / r["average_error"] for r in self])

    def brief(self) -> str:
        return f"{self.rmse:.3f}, {self.coverage():.0%}" if self else "n/a"


def run(data: Path | None, draws: list[Draw], method: str) -> dict[tuple[str, int], Cell]:
    cells: dict[tuple[str, int], Cell] = defaultdict(Cell)
    todo = [(draw, method, data) for draw in draws if not draw.path(method).exists()]
    if todo:
        in_processes(measure, todo)
    for draw in draws:
        if draw.path(method).exists():
            size = draw.size if draw.suite in ("paper", "hard", "shapes") else 0
            cells[draw.design, size].append(measure(draw, method, data))
    return cells


def seeds(count: int) -> range:
    return range(FIRST_REPORT_SEED, FIRST_REPORT_SEED + count)


def paper_draws(count: int, sizes: tuple[int, ...] = (5, 10, 15)) -> list[Draw]:
    return [
        Draw("paper", d, k, seed) for d in PUBLISHED_RMSE for k in sizes for seed in seeds(count)
    ]


def hard_draws(count: int, growth: int = 1) -> list[Draw]:
    return [Draw("hard", design, growth, seed) for design in DESIGNS for seed in seeds(count)]


def file_draws(data: Path | None, suite: str) -> list[Draw]:
    if data is None:
        raise SystemExit("This table needs the real files: give their folder with --data.")
    count = len(semi_synthetic_files(data, suite))
    return [Draw(suite, suite, i, FIRST_REPORT_SEED) for i in range(count)]


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def paper_table(data: Path | None, method: str, count: int) -> None:
    cells = run(data, paper_draws(count), method)
    rival = {"paper": "DRRF", "paper-cv": "DRRF-CV"}.get(method)
    rows, ratios = [], []
    for design, published in PUBLISHED_RMSE.items():
        theirs = published[rival] if rival else np.min(list(published.values()), axis=0)
        ours = [cells[design, k] for k in (5, 10, 15)]
        ratios += [cell.rmse / figure for cell, figure in zip(ours, theirs, strict=True)]
        pairs = [f"{c.rmse:.3f} / {figure:.3f}" for c, figure in zip(ours, theirs, strict=True)]
        coverage, width = np.mean([(cell.coverage(), cell.width) for cell in ours], axis=0)
        rows.append([design, *pairs, f"{coverage:.0%}", f"{width:.1f}"])
    print_table([method, "k = 5", "k = 10", "k = 15", "90% cover", "width / RMSE"], rows)
    coverage, width = np.mean([(cell.coverage(), cell.width) for cell in cells.values()], axis=0)
    print(
        f"Ratio to published: geometric mean {geometric_mean(ratios):.2f}, worst cell "
        f"{max(ratios):.2f}. Coverage {coverage:.1%} at {width:.1f} × RMSE.\n"
    )


def published_tables(data: Path | None) -> None:
    for method in ("paper", "paper-cv"):
        paper_table(data, method, DRAWS["published"])


def field_table(data: Path | None) -> None:
    counts = dict.fromkeys(FIELD, DRAWS["field"]) | dict.fromkeys(SMALL_FIELD, DRAWS["small"])
    draws = [Draw("field", design, 0, seed) for design in FIELD for seed in seeds(counts[design])]
    results = [run(data, draws, method) for method in ("auto", *BAYESIAN_PEERS)]
    rows, ratios, widths = [], [], []
    for design in FIELD:
        ours, *peers = (cells[design, 0] for cells in results)
        best = min(peer.rmse for peer in peers)
        ratios.append(ours.rmse / best)
        widths.append(ours.width * Z95 / Z90 * ratios[-1])
        cells = [f"{cell.rmse:.3f}, {cell.coverage(Z95):.0%}" for cell in (ours, *peers)]
        rows.append([design, *cells, f"{ratios[-1]:.2f}", f"{widths[-1]:.1f}"])
    header = ["RMSE, 95% cover", "auto", *BAYESIAN_PEERS, "RMSE / best peer's", "width / that RMSE"]
    print_table(header, rows)
    print(
        f"Ratio to the better peer: geometric mean {geometric_mean(ratios):.2f}, worst "
        f"{max(ratios):.2f}. Mean width {np.mean(widths):.1f}.\n"
    )


def file_table(data: Path | None) -> None:
    rows = []
    for suite, (rmse, average, coverage) in GRF.items():
        for method in ("auto", *BAYESIAN_PEERS):
            cell = run(data, file_draws(data, suite), method)[suite, 0]
            # A peer's average is the mean of its effects; ours is the mean of the scores.
            gaps = [
                r["average"] - r["true_average"] if "average" in r else r["error"].mean()
                for r in cell
            ]
            figures = (
                f"{cell.rmse:.2f}",
                f"{np.mean(np.abs(gaps)):.3f}",
                f"{cell.coverage(Z95):.0%}",
            )
            rows.append([suite, method, *figures])
            if (suite, method) == ("acic", "auto"):
                constant = Cell([cell[1]]).rmse
        rows.append([suite, "grf", rmse, average, f"{coverage:.0%}"])
    print_table(["data", "method", "RMSE", "error of the average", "95% cover"], rows)
    print(f"RMSE on the ACIC file whose effect is constant: {constant:.3f}\n")


def hard_table(data: Path | None) -> None:
    tiny = [Draw("hard", "few_rows", 1, seed) for seed in seeds(DRAWS["tiny"])[DRAWS["hard"] :]]
    usual, grown = (
        run(data, hard_draws(DRAWS["hard"]) + tiny, "auto"),
        run(data, hard_draws(DRAWS["grown"], GROWTH), "auto"),
    )
    rows = []
    for design, (_, count) in DESIGNS.items():
        cells = usual[design, 1], grown[design, GROWTH]
        figures = [(f"{c.rmse:.3f}", f"{c.bias:+.3f}", f"{c.coverage():.0%}") for c in cells]
        rows.append([design, f"{count:,}", *figures[0], *figures[1]])
    columns = ["RMSE", "bias", "90% cover"]
    print_table(["design", "rows", *columns, *(f"{c}, {GROWTH}× rows" for c in columns)], rows)


def peer_table(data: Path | None) -> None:
    draws = paper_draws(DRAWS["peers"], (10,)) + hard_draws(DRAWS["peers"])
    results = [run(data, draws, method) for method in ("auto", *PEERS)]
    rows = [[key[0], *(cells[key].brief() for cells in results)] for key in list(results[0])]
    print_table(["RMSE, 90% cover", "auto", *PEERS], rows)


def baseline_table(data: Path | None) -> None:
    draws, methods = paper_draws(DRAWS["baselines"], (10,)), ("auto", "dr", "dr-lasso", *ORTHOGONAL)
    results = [run(data, draws, method) for method in methods]
    rows = [[key[0], *(cells[key].brief() for cells in results)] for key in list(results[0])]
    print_table(["RMSE, 90% cover", *methods], rows)


def shape_draws(designs: Iterable[str], rows: int, count: int = 0) -> list[Draw]:
    count = count or DRAWS["many" if rows else "shapes"]
    return [Draw("shapes", design, rows, seed) for design in designs for seed in seeds(count)]


def shape_table(data: Path | None) -> None:
    for group, designs in (("tuned", TUNED), ("held out", HELD_OUT)):
        names = [design.__name__ for design in designs]
        few, many = shape_draws(names, 0), shape_draws(names, MANY_ROWS)
        ours, networks = (run(data, few + many, method) for method in ("auto", "networks"))
        bcf = run(data, few + [draw for draw in many if draw.design in BCF_SHAPES], "bcf")
        peers = {"networks": networks, "bcf": bcf, "bart": run(data, few, "bart")}
        # Coverage and the gain from rows need no peer, and so get more draws.
        more = shape_draws(names, 0, DRAWS["shape cover"])
        more = run(data, more + shape_draws(names, MANY_ROWS, DRAWS["many cover"]), "auto")
        rows, ratios = [], []
        for name in names:
            rows.append([name])
            for key in ((name, 0), (name, MANY_ROWS)):
                best, peer = min(
                    (cells[key].rmse, peer) for peer, cells in peers.items() if key in cells
                )
                ratios.append(ours[key].rmse / best)
                rows[-1] += [
                    f"{ours[key].rmse:.3f}, {more[key].coverage(Z95):.0%}",
                    f"{ratios[-1]:.2f} {peer}",
                ]
            # A seed poses the same problem at both sizes.
            grown = more[name, MANY_ROWS]
            rows[-1].append(f"{grown.rmse / Cell(more[name, 0][: len(grown)]).rmse:.2f}")
        columns = ["RMSE, 95% cover", "over the best peer's"]
        print_table(
            [group, *columns, f"at {MANY_ROWS:,} rows", columns[1], "RMSE over that on few"], rows
        )
        few_mean, many_mean = map(geometric_mean, (ratios[::2], ratios[1::2]))
        worst = max(np.abs(cell.average_errors).max() for cell in more.values())
        print(
            f"Geometric means {few_mean:.2f} and {many_mean:.2f}. Worst average: {worst:.1f} s.e.\n"
        )


def forest_table(data: Path | None) -> None:
    methods = ("auto", "auto-no-forest", "auto-no-directions")
    results = [run(data, shape_draws(FOREST_SHAPES, MANY_ROWS), method) for method in methods]
    rows = [[key[0], *(f"{cells[key].rmse:.3f}" for cells in results)] for key in results[0]]
    print_table(["RMSE", "whole", "no forest", "no learned directions"], rows)


def ablation_table(data: Path | None) -> None:
    draws = hard_draws(1) + [Draw("paper", d, 5, FIRST_REPORT_SEED) for d in ABLATED_PAPER]
    draws += [Draw("field", design, 0, FIRST_REPORT_SEED) for design in ABLATED_FIELD]
    draws += [Draw("shapes", design, 0, FIRST_REPORT_SEED) for design in ABLATED_SHAPES]
    whole, rows = run(data, draws, "auto"), []
    for method in ("auto", *(name for name in ABLATIONS if name not in NARROW_PARTS)):
        cells = run(data, draws, method)
        ratios = {key[0]: cells[key].rmse / whole[key].rmse for key in whole}
        worst = max(ratios, key=ratios.get)
        coverages = [cell.coverage() for cell in cells.values()]
        rows.append(
            [
                method.partition("-no-")[2] or "nothing",
                f"{geometric_mean(list(ratios.values())):.2f}",
                f"{ratios[worst]:.2f} ({worst})" if method != "auto" else "",
                f"{np.mean(coverages):.0%}",
                f"{min(coverages):.0%}",
            ]
        )
    print_table(["removed", "RMSE ratio", "worst ratio", "90% cover", "worst cover"], rows)


def part_table(data: Path | None) -> None:
    rows = []
    for method, design in ((m, d) for m, designs in NARROW_PARTS.items() for d in designs):
        draws = [Draw(*design, seed) for seed in seeds(DRAWS["parts"])]
        cells = (cell for name in ("auto", method) for cell in run(data, draws, name).values())
        figures = (f"{cell.brief()}, {cell.average_errors.mean():+.1f}" for cell in cells)
        rows.append([method.partition("-no-")[2], design[1], *figures])
    print_table(["RMSE, 90% cover, the average's bias in s.e.", "design", "with", "without"], rows)


TABLES = {
    "field": field_table,
    "paper": lambda data: paper_table(data, "auto", DRAWS["paper"]),
    "published": published_tables,
    "files": file_table,
    "hard": hard_table,
    "peers": peer_table,
    "baselines": baseline_table,
    "shapes": shape_table,
    "forest": forest_table,
    "ablation": ablation_table,
    "parts": part_table,
}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("tables", nargs="+", choices=TABLES)
    arguments = options.parse_args()
    for name in arguments.tables:
        TABLES[name](arguments.data)
