"""How often "for whom" and the groups' tests find a difference where there is none."""

import numpy as np
import pandas as pd
from common import in_processes, parser, print_table
from problems import FIRST_REPORT_SEED

from drrf_cli.analysis.groups import clear_difference, group_lines
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import Findings
from drrf_cli.fit import fit_table
from drrf_cli.specification import Runtime, Specification

# Rows, the share treated, the outcome, and the groups' shares.
DESIGNS = {
    "rare outcome, 10% treated": (4000, 0.1, 0.05, [0.45, 0.35, 0.17, 0.03]),
    "very rare outcome": (10_000, 0.5, 0.005, [0.6, 0.25, 0.1, 0.05]),
    "rare outcome, 5% treated": (10_000, 0.05, 0.02, [0.25] * 4),
    "twelve small groups": (500, 0.5, "normal", [1 / 12] * 12),
    "small groups, 20% treated": (1000, 0.2, 0.2, [0.5, 0.3, 0.1, 0.05, 0.03, 0.02]),
    "revenue, 10% treated": (5000, 0.1, "revenue", [0.5, 0.3, 0.15, 0.05]),
}


def one_draw(design: str, seed: int) -> tuple[bool, bool]:
    (rows, treated, kind, shares), rng = DESIGNS[design], np.random.default_rng(seed)
    noise, luck = rng.normal(size=rows), rng.random(rows)
    outcomes = {"normal": noise, "revenue": np.exp(3 + noise) * (luck < 0.1)}
    y = outcomes[kind] if kind in outcomes else 1 * (luck < kind)
    group = np.char.mod("g%d", rng.choice(len(shares), rows, p=shares))
    data = pd.DataFrame({"y": y, "d": 1 * (rng.random(rows) < treated), "group": group})
    roles, allow = {"outcome": "y", "treatment": "d"}, "imbalance,sample_ratio_mismatch"
    spec = Specification(**roles, targets="group", randomised=True, allow=allow, trees=8)
    (model,) = fit_table(spec, Runtime(jobs=1), data, Reading())
    last = group_lines(model, 0, 0, 0.95, Findings())[-1]
    is_rejected = last.section == "group_test" and last.p_value < 0.05
    return clear_difference(model, 0, 1) is not None, is_rejected


if __name__ == "__main__":
    options = parser(__doc__, shared=False)
    options.add_argument("--draws", type=int, default=400)
    options.add_argument("--first-seed", type=int, default=FIRST_REPORT_SEED)
    arguments = options.parse_args()
    seeds, table = range(arguments.first_seed, arguments.first_seed + arguments.draws), []
    for name in DESIGNS:
        shares = np.mean(in_processes(one_draw, [(name, seed) for seed in seeds]), axis=0)
        table.append([name, *(f"{share:.1%}" for share in shares)])
    print_table(["design", '"for whom" is printed', "`group_test` under 0.05"], table)
