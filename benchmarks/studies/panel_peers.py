"""The peers on a panel. Each gives the average."""

import numpy as np
import pandas as pd

from benchmarks.studies.panel_designs import NEVER, Draw


def covariates_of(draw: Draw) -> list[str]:
    return [name for name in draw.columns if name[0] in "xw"]


def callaway_santanna(
    frame: pd.DataFrame, covariates: list[str], is_panel: bool = True, **options: str
) -> float:
    """Run diff-diff's doubly robust estimator, against the never and the not yet treated."""
    from diff_diff import CallawaySantAnna

    model = CallawaySantAnna(
        control_group="not_yet_treated",
        base_period="universal",
        panel=is_panel,
        pscore_fallback="unconditional",
    )
    fit = model.fit(frame, "y", "unit", "time", "first", covariates, **options)
    return fit.overall_att


def frame_of(draw: Draw) -> pd.DataFrame:
    frame = pd.DataFrame(draw.columns)
    frame["first"] = np.where(draw.cohort == NEVER, 0, draw.cohort + 1)
    frame["time"] += 1
    return frame


def diff_diff(draw: Draw) -> float:
    frame = frame_of(draw)
    if draw.cross_sections:
        frame["unit"] = np.arange(len(frame))
    return callaway_santanna(frame, covariates_of(draw), not draw.cross_sections)


def two_way(draw: Draw) -> float:
    """Run pyfixest's two-way fixed effects, clustered by unit."""
    import pyfixest

    formula = f"y ~ {' + '.join(['d', *covariates_of(draw)])} | unit + time"
    errors = {"CRV1": "unit"} if draw.columns["unit"].max() > 1 else "hetero"
    fit = pyfixest.feols(formula, pd.DataFrame(draw.columns), vcov=errors)
    return fit.coef()["d"]


def plain(draw: Draw) -> float:
    """Return the outcome's slope in the treatment."""
    return np.polyfit(draw.columns["d"], draw.columns["y"], 1)[0]
