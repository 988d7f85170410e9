"""The other questions: bias and coverage, double robustness, and peers."""

import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import AS_IT_IS, in_processes, parser, print_table
from problems import FIRST_REPORT_SEED
from question_designs import DESIGNS, GRID, ROWS, Draw, truth

from drrf_cli.files.sheet import Reading
from drrf_cli.fit import fit_table
from drrf_cli.specification import Runtime, Specification

RESULTS = Path(__file__).parent / "results" / "questions"


def spoiled(wrong: str):
    """The default method with one nuisance model blind to the covariates."""
    from sklearn.dummy import DummyRegressor

    from drrf_cli.learners.nuisances import unconditional

    if wrong == "outcome":
        return AutoMethod(outcome_model=DummyRegressor(), find_regions=lambda *_: [])
    return AutoMethod(
        fit_treatment=lambda cross, *_: unconditional(cross.sample),
        improve_representer=lambda *_: None,
        find_regions=lambda *_: [],
    )


def blind_hazard(wrong: str):
    """The outcome's side includes the law of the event, and the treatment's that of censoring."""
    from drrf_cli.studies.survival import censoring
    from drrf_cli.studies.survival import censoring as hazards

    calls = iter(("outcome", "treatment"))

    def fit_hazard(cross, covariates, trees, spells):
        if next(calls) != wrong:
            return hazards.fit_hazard(cross, covariates, trees, spells)
        ones = np.ones(len(cross.sample))
        return hazards.Hazard(hazards.baseline(spells, ones, ones)[None], 0 * cross.folds, ones)

    return patch.object(censoring, "fit_hazard", fit_hazard)


def ours(draw: Draw, wrong: str) -> np.ndarray:
    """The average and its error, then the curve and its errors."""
    spec = Specification(
        outcome="y",
        treatment="d",
        targets="x",
        trees=8 if wrong else None,
        **{"controls": "*", "allow": AS_IT_IS} | draw.options,
    )
    with blind_hazard(wrong) if wrong else nullcontext():
        (model,) = fit_table(
            spec, Runtime(jobs=1), draw.columns, Reading(), method=spoiled(wrong) if wrong else None
        )
    average, curve = model.training.average().estimate(), model.intervals(GRID[None], np.ones(1))
    return np.hstack([average.value, average.error, curve["effect"][0], curve["std_error"][0]])


def plain(draw: Draw) -> float:
    """The difference in means, or the slope times the shift."""
    y, d, counts = draw.columns["y"], draw.columns["d"], draw.columns.get("n")
    if "event" in draw.options:
        horizon = draw.options["horizon"]
        y = np.minimum(y, horizon) if draw.options["survival"] == "mean" else 1.0 * (y > horizon)
    slope = np.polyfit(d, y, 1, w=None if counts is None else np.sqrt(counts))[0]
    return slope * draw.options.get("shift", 1)


def double_ml(draw: Draw) -> np.ndarray:
    import doubleml
    from sklearn.linear_model import LassoCV, LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures

    columns = draw.columns
    x = np.column_stack([columns[name] for name in columns if name[0] in "xwp"])
    curved, chance = make_pipeline(PolynomialFeatures(2), LassoCV(cv=3)), LogisticRegression()
    if "before" in draw.options:
        data = doubleml.data.DoubleMLDIDData.from_arrays(
            x, columns["y"] - columns["earlier"], columns["d"]
        )
        return np.array(doubleml.DoubleMLDID(data, curved, chance).fit().coef)
    data = doubleml.DoubleMLData.from_arrays(x, columns["y"], columns["d"], columns.get("z"))
    if "propensity" in draw.options:
        known = {"d": {"ml_m": columns["p"][:, None]}}
        return np.array(
            doubleml.DoubleMLIRM(data, curved, chance).fit(external_predictions=known).coef
        )
    if len(np.unique(columns["d"])) > 2:
        return np.array(doubleml.DoubleMLPLIV(data, curved, curved, curved).fit().coef)
    always = {"always_takers": bool(columns["d"][columns["z"] == 0].any()), "never_takers": True}
    return np.array(
        doubleml.DoubleMLIIVM(data, curved, chance, chance, subgroups=always).fit().coef
    )


def econml_curves(draw: Draw) -> np.ndarray:
    """CausalIVForest, on residuals as it expects, and then ForestDRIV."""
    from econml.grf import CausalIVForest
    from econml.iv.dr import ForestDRIV
    from sklearn.linear_model import LassoCV, LogisticRegression
    from sklearn.model_selection import cross_val_predict
    from sklearn.preprocessing import PolynomialFeatures

    y, d, z, x = (draw.columns[name] for name in "ydzx")
    w = np.column_stack([draw.columns[f"w{j}"] for j in range(4)])
    both, is_dose = PolynomialFeatures(2).fit_transform(np.column_stack([x, w])), d.max() > 1
    left = [v - cross_val_predict(LassoCV(cv=3), both, v) for v in (d, y, z)]
    forest = CausalIVForest(200, min_samples_leaf=50, n_jobs=1, random_state=0)
    forest.fit(x[:, None], left[0], left[1], Z=left[2])
    uptake = LassoCV(cv=3) if is_dose else LogisticRegression()
    driv = ForestDRIV(
        model_y_xw=LassoCV(cv=3),
        model_t_xw=uptake,
        model_z_xw=LogisticRegression(),
        model_tz_xw=LassoCV(cv=3),
        flexible_model_effect=LassoCV(cv=3),
        discrete_treatment=not is_dose,
        discrete_instrument=True,
        n_estimators=200,
        min_samples_leaf=50,
        n_jobs=1,
        random_state=0,
    )
    driv.fit(y, d, Z=z, X=x[:, None], W=np.column_stack([w, w**2]))
    return np.array([forest.predict(GRID[:, None]).ravel(), driv.effect(GRID[:, None])])


def measure(design: str, method: str, seed: int) -> np.ndarray:
    """Kept in results/, so that a run can resume."""
    path = RESULTS / f"{design}-{method}-{seed}.npy"
    if not path.exists():
        warnings.simplefilter("ignore")
        np.random.seed(seed)  # DoubleML draws its folds from here.
        draw = DESIGNS[design](np.random.default_rng(seed), ROWS)
        peers = {"doubleml": double_ml, "econml": econml_curves}
        found = peers[method](draw) if method in peers else ours(draw, method.removeprefix("drrf"))
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, found)
    return np.load(path)


def run(design: str, method: str, seeds: range) -> np.ndarray:
    return np.array(in_processes(measure, [(design, method, seed) for seed in seeds]))


def rmse(errors: np.ndarray) -> str:
    return f"{np.sqrt(np.mean(errors**2)):.3g}"


def coverage_table(designs: list[str], seeds: range) -> None:
    rows = []
    for design in designs:
        (average, curve), found = truth(design), run(design, "drrf", seeds)
        errors, spreads = found[:, 0] - average, found[:, 1]
        curves, bands = np.split(found[:, 2:], 2, axis=1)
        naive = np.mean(
            [plain(DESIGNS[design](np.random.default_rng(s), ROWS)) for s in seeds[:10]]
        )
        covered = (
            np.mean(np.abs(errors) <= 1.96 * spreads),
            np.mean(np.abs(curves - curve) <= 1.96 * bands),
        )
        biases = (naive - average) / spreads.mean(), errors.mean() / spreads.mean()
        rows.append(
            [design, f"{biases[0]:+.0f}", f"{biases[1]:+.2f}", *(f"{c:.0%}" for c in covered)]
        )
    print_table(
        ["design", "plain bias / error", "bias / error", "average covers", "curve covers"], rows
    )


def robustness_table(designs: list[str], seeds: range) -> None:
    rows = []
    for design in designs:
        runs = [run(design, wrong, seeds) for wrong in ("outcome", "treatment")]
        rows.append(
            [
                design,
                *(f"{(r[:, 0].mean() - truth(design)[0]) / r[:, 1].mean():+.2f}" for r in runs),
            ]
        )
    print_table(["bias / error", "outcome model wrong", "treatment model wrong"], rows)


def peers_table(designs: list[str], seeds: range) -> None:
    rows = []
    for design in designs:
        options = DESIGNS[design](np.random.default_rng(0), 100).options
        if not options.keys() & {"instrument", "before", "propensity"}:
            continue
        (average, curve), found = truth(design), run(design, "drrf", seeds)
        row = [design, rmse(found[:, 0] - average), rmse(run(design, "doubleml", seeds) - average)]
        curves = [""] * 3
        if "instrument" in options:
            theirs = run(design, "econml", seeds).swapaxes(0, 1)
            curves = [rmse(each - curve) for each in (found[:, 2 : 2 + len(GRID)], *theirs)]
        rows.append(row + curves)
    print_table(["RMSE", "average", "DoubleML", "curve", "CausalIVForest", "ForestDRIV"], rows)


TABLES = {"coverage": coverage_table, "robustness": robustness_table, "peers": peers_table}

if __name__ == "__main__":
    options = parser(__doc__, shared=False)
    options.add_argument("table", choices=TABLES)
    options.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options.add_argument("--draws", type=int, default=100)
    options.add_argument("--first-seed", type=int, default=FIRST_REPORT_SEED)
    arguments = options.parse_args()
    first = arguments.first_seed
    TABLES[arguments.table](arguments.designs, range(first, first + arguments.draws))
