"""Bringing an older model file's header and arrays up to the current format."""

from dataclasses import asdict
from typing import Any

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.drift import find_distribution
from drrf_cli.findings import NOTE, WARNING

Header = dict[str, Any]
Arrays = dict[str, Array]
# The options of each kind of estimand, which format 2 kept in its schema.
OPTIONS = {kind: [kind] for kind in ("policy", "instrument", "before", "shift")}
OPTIONS["survival"] = ["event", "horizon", "survival"]


def from_format_1(header: Header, arrays: Arrays) -> None:
    """Migrate format 1, which had no overlap by row, fixed effects or ratios, and kept fewer
    arrays."""
    schema, diagnostics = header["schema"], header["record"]["diagnostics"]
    terms = {d["term"] for d in diagnostics if d["section"] == "balance_before"}
    categorical = [
        name
        for name in schema["controls"]
        if name not in terms and any(term.startswith(f"{name}=") for term in terms)
    ]
    schema |= {"groups": [], "categorical": categorical, "propensity": None, "counts": None}
    header["overlap"] = None
    header["effects"] = [entry | {"shared": 0, "limit": None} for entry in header["effects"]]
    for name in ("baseline", "reach", "counts", "uncompared"):
        arrays[f"training/{name}"] = np.empty(0)
    # It kept the Riesz loss only as a mean, and for a standardised dose. α² is scaled to that.
    squares, weights = arrays["training/representer"] ** 2, arrays["training/weights"]
    nu2 = -np.array([[d["value"]] for d in diagnostics if d["term"] == "riesz_loss"])
    if not schema["arms"] and schema["estimand"] != "custom":
        nu2 /= arrays["training/treatment"].var()
    scale = np.nan_to_num(nu2 / np.average(squares, 1, weights, keepdims=True), posinf=0, neginf=0)
    arrays["training/applied"] = squares * (1 + scale) / 2


def linear_scores(old: Arrays, c: int, kind: str) -> dict[str, Arrays]:
    """Return one contrast's scores, from the parts that format 2 kept."""
    residual, representer, plug_in = (
        old[name][c] for name in ("residual", "representer", "plug_in")
    )
    rows = {"weights": old["weights"], "clusters": old["units"]}
    rows |= {"counts": old["counts"][0]} if len(old["counts"]) else {}
    if len(old["uncompared"]) and old["uncompared"][c].any():
        rows["extrapolated"] = old["uncompared"][c]
    effect = average = rows | {"numerator": plug_in + representer * residual}
    scores, size = {}, np.abs(old["reach"][c]) if len(old["reach"]) else 1.0
    if len(old["reach"]):
        effect = effect | {"weights": rows["weights"] * size / np.mean(size)}
        average = rows | {name: old[name][c] * size for name in ("numerator", "denominator")}
    if len(old["treated_representer"]):
        treated = old["treatment"] == c + 1
        terms = treated * plug_in + old["treated_representer"][c] * residual
        scores["average/att"] = rows | {"numerator": terms, "denominator": 1.0 * treated}
    if len(old["baseline"]):
        scores["relative/baseline_mean"] = average | {"numerator": old["baseline"][c] * size}
    if kind == "instrument":
        scores["first_stage/ate"] = rows | {"numerator": old["denominator"][c] * old["reach"][c]}
    nu2 = effect | {"numerator": 2 * old["applied"][c] - representer**2}
    if kind == "before":  # Its representer was over the propensity by targets.
        treated = 1.0 * (old["treatment"] == c + 1)
        nu2 = rows | {"numerator": nu2["numerator"] * size**2, "denominator": treated}
    return {"effect": effect, "average/ate": average, "nu2": nu2} | scores


def from_format_2(header: Header, arrays: Arrays) -> None:
    """Migrate format 2, which kept parts of scores, the question in the schema, and no codes."""
    schema, record, overlap = header["schema"], header["record"], header["overlap"]
    kind, spread = schema["estimand"], overlap["doubt"] if overlap else 0.0
    estimand = {"kind": kind} | {name: schema[name] for name in OPTIONS.get(kind, [])}
    if schema.get("event") is not None:
        options = {name: schema[name] for name in OPTIONS["survival"]}
        estimand = {"kind": "survival", "base": estimand} | options
    has_arms = schema["arms"] and kind != "custom"
    schema["contrasts"] = schema["arms"][1:] if has_arms else [schema["treatment"]]
    schema["fixed_effects"] = schema["groups"]
    schema |= {
        "is_experiment": schema["propensity"] is not None,
        "is_binary": False,
        "arm_rows": [],
    }

    names = ["outcome", "treatment", "cluster", "weights", "propensity", "counts"]
    given = {name: schema.get(name) for name in sum(OPTIONS.values(), names)}
    given |= {name: record[name] for name in ("method", "trees", "min_leaf", "seed")}
    given |= {
        "targets": [target["name"] for target in schema["targets"]],
        "controls": schema["controls"] or ["none"],
        "categorical": [t["name"] for t in schema["targets"] if t["kind"] == "category"]
        + schema["categorical"],
        "baseline": schema["arms"][0] if schema["arms"] else None,
        "estimand": kind if kind in ("cate", "marginal") else None,
    }
    record["specification"] = {name: value for name, value in given.items() if value is not None}
    record["findings"] = [
        {"level": level, "code": "earlier_fit", "message": message, "columns": []}
        for level, key in ((NOTE, "notices"), (WARNING, "warnings"))
        for message in record[key]
    ]
    header["estimand"] = estimand
    header["overlap"] = overlap and {"violations": overlap["gaps"], "spread": spread}

    old = {name.removeprefix("training/"): array for name, array in arrays.items()}
    arrays["training/outcome"] = np.full(len(old["rows"]), np.nan)
    for target, values in zip(schema["targets"], old["targets"], strict=True):
        is_category = target["kind"] == "category"
        target["distribution"] = asdict(find_distribution(values, is_category, old["units"]))
    for contrast, entry in enumerate(header["effects"]):
        scores = linear_scores(old, contrast, kind)
        entry["scores"] = dict.fromkeys(scores, spread)
        for label, parts in scores.items():
            arrays |= {f"{contrast}/scores/{label}/{name}": part for name, part in parts.items()}
    header["outcomes"] = [dict(header)]
    arrays |= {f"0/{name}": array for name, array in arrays.items()}


def from_format_3(header: Header, arrays: Arrays) -> None:
    """Migrate format 3. It took every other column as a control in any design, and called
    `policy_direction` policy. Rows without overlap widened an error by the cube of their share."""
    for outcome in header["outcomes"]:
        schema, record, spec = (
            outcome["schema"],
            outcome["record"],
            outcome["record"]["specification"],
        )
        schema["is_for_all"], record["first_format"] = False, 3
        if schema["is_experiment"] or "running" in spec or "unit" in spec:
            spec.setdefault("controls", schema["controls"] or ["none"])
        holders = [spec, outcome["estimand"]]
        while "base" in holders[-1]:
            holders.append(holders[-1]["base"])
        for holder in holders:
            if "policy" in holder:
                holder["policy_direction"] = holder.pop("policy")
        if outcome["overlap"]:
            outcome["overlap"]["everywhere"] = 0.0
        for entry in outcome["effects"]:
            entry["spread_powers"] = dict.fromkeys(entry["scores"], 3.0)


# The step from each format to the next.
MIGRATIONS = [from_format_1, from_format_2, from_format_3]


def migrate(header: Header, arrays: Arrays, version: int) -> None:
    with np.errstate(all="ignore"):  # The values have yet to be validated.
        for step in MIGRATIONS[version - 1 :]:
            step(header, arrays)
