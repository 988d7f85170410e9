"""The other questions: bias and coverage, double robustness, and peers."""

import numpy as np

from benchmarks.fitting import FEW_TREES, estimates, fit
from benchmarks.running import FIRST_SEED, Run
from benchmarks.studies.blinding import SIDES, fit_blinded
from benchmarks.studies.question_designs import DESIGNS, GRID, ROWS, Draw, truth
from benchmarks.tables import Table, bias, covered, rmse, share

DRAWS = 100
WITH_PEERS = ("instrument", "one-sided", "instrumented-dose", "before", "propensity")


def drawn(design: str, seed: int = FIRST_SEED) -> Draw:
    return DESIGNS[design](np.random.default_rng(seed), ROWS)


def plain(draw: Draw) -> float:
    """Return the difference in means, or the slope times the shift."""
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
    """Return the curves of CausalIVForest, on residuals as it expects, and of ForestDRIV."""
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


def ours(design: str, seed: int) -> dict:
    draw = drawn(design, seed)
    forest = fit(draw.columns, targets="x", controls="*", **draw.options)
    return estimates(forest, GRID) | {"plain": plain(draw)}


def blinded(design: str, side: str, seed: int) -> dict:
    draw, options = drawn(design, seed), {"targets": "x", "controls": "*", "trees": FEW_TREES}
    return estimates(fit_blinded(side, draw.columns, **options, **draw.options))


def peers(design: str, seed: int) -> dict[str, np.ndarray]:
    np.random.seed(seed)  # DoubleML draws its folds from here.
    draw = drawn(design, seed)
    figures = {"estimate": double_ml(draw)}
    return figures | {"curves": econml_curves(draw)} if "instrument" in draw.options else figures


def coverage(run: Run) -> Table:
    rows = []
    for design in run.some(DESIGNS, "shift", "counts"):
        (average, curve), fits = truth(design), run.draws(ours, run.seeds(DRAWS), design)
        errors = fits["estimate"] - average, fits["std_error"]
        biases = bias(fits["plain"] - average, fits["std_error"], 0), bias(*errors)
        points = covered(fits["curve"] - curve, fits["curve_error"])
        rows.append([design, *biases, share(covered(*errors)), share(points)])
    header = ["design", "plain bias / s.e.", "bias / s.e.", "average covers", "curve covers"]
    return Table(header, rows, f"{DRAWS} draws of {ROWS:,} rows.")


def robustness(run: Run) -> Table:
    def cell(design: str, side: str) -> str:
        fits = run.draws(blinded, run.seeds(DRAWS), design, side)
        return bias(fits["estimate"] - truth(design)[0], fits["std_error"])

    rows = [[d, *(cell(d, side) for side in SIDES)] for d in run.some(DESIGNS, "survival-mean")]
    header = ["bias / s.e.", "outcome model wrong", "treatment model wrong"]
    return Table(header, rows, f"{DRAWS} draws.")


def beside_peers(run: Run) -> Table:
    rows = []
    for design in run.some(WITH_PEERS, "instrument", "before"):
        drrf, theirs = (run.draws(method, run.seeds(DRAWS), design) for method in (ours, peers))
        average, curve = truth(design)
        errors = [fits["estimate"] - average for fits in (drrf, theirs)]
        if "curves" in theirs:
            errors += [fits - curve for fits in (drrf["curve"], *theirs["curves"].swapaxes(0, 1))]
        rows.append(
            [design, *(f"{rmse(error):.3g}" for error in errors), *[""] * (5 - len(errors))]
        )
    header = ["RMSE", "average", "DoubleML", "curve", "CausalIVForest", "ForestDRIV"]
    return Table(header, rows, f"{DRAWS} draws.")
