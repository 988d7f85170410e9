"""A model as a header and named arrays, and back. See docs/model-format.md."""

import os
from dataclasses import asdict, fields, replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Schema
from drrf_cli.effect.curve import ConstantEffect, Directions, Effect, EffectForest
from drrf_cli.files.destinations import AtomicFile, Destination, Stream, is_same_file
from drrf_cli.files.streams import input_label, open_input
from drrf_cli.findings import InputError
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.forest import Forest, Term, Trees
from drrf_cli.inference.score import EFFECT, Score, Scores
from drrf_cli.inference.training import NoTraining, Training
from drrf_cli.model.container import read_container, write_container
from drrf_cli.model.folder import ENDING, FILE_NAME, Folder, ShardedTraining
from drrf_cli.model.migrations import Arrays, Header
from drrf_cli.model.model import Model, Record
from drrf_cli.model.validation import Damaged, check_models, require, restore
from drrf_cli.overlap.regions import Overlap
from drrf_cli.specification import saved
from drrf_cli.studies.catalogue import ESTIMANDS, estimand_class
from drrf_cli.studies.estimand import Estimand

# Each group's arrays, with their type and number of axes.
LAYOUT: dict[str, dict[str, tuple[str, int]]] = {
    "bins": {
        **dict.fromkeys(("target", "levels", "marks_blank", "blank", "edge_counts"), ("<i4", 1)),
        "edges": ("<f8", 1),
    },
    "trees": {
        **dict.fromkeys(("sizes", "child"), ("<i4", 1)),
        **dict.fromkeys(("column", "cut"), ("<u2", 1)),
        **dict.fromkeys(("value", "cover"), ("<f8", 1)),
        "ranks": ("<u2", 2),
    },
    "term": {
        "columns": ("<i4", 1),
        "starts": ("<i4", 1),
        "positions": ("<f8", 1),
        "heights": ("<f8", 2),
    },
    "directions": {
        **dict.fromkeys(("columns", "starts"), ("<i4", 1)),
        "values": ("<f8", 1),
        **dict.fromkeys(("weights", "edges"), ("<f8", 2)),
    },
    "bags": {"intercepts": ("<f8", 1)},
    "training": {
        "rows": ("<i8", 1),
        "treatment": ("<f8", 1),
        "outcome": ("<f8", 1),
        **dict.fromkeys(("targets", "representer", "residual", "effect", "std_error"), ("<f8", 2)),
    },
    "score": {  # It leaves out the arrays that it lacks.
        **dict.fromkeys(("numerator", "denominator", "weights", "counts", "sizes"), ("<f8", 1)),
        "clusters": ("<i8", 1),
        "extrapolated": ("|u1", 1),
    },
}
FOLDER_FIELDS = {"names": list[str], "sizes": list[int], "last_row": int, "pools": list[int]}


def scores_of(model: Model) -> list[Scores]:
    return [{} for _ in model.effects] if model.is_slim else model.training.totals


def named_arrays(model: Model) -> Arrays:
    groups: list[tuple[str, str, object]] = [("bins", "bins", model.bins)]
    groups += [("training", "training", model.training)] * (type(model.training) is Training)
    for number, effect in enumerate(model.effects):
        entries = (
            {}
            if isinstance(effect, ConstantEffect)
            else {"forest": effect.forest, "probe": effect.bias}
        )
        for role, forest in entries.items():
            if forest:
                parts = {"trees": forest.trees, "term": forest.term, "bags": forest}
                groups += [(f"{number}/{role}/{kind}", kind, part) for kind, part in parts.items()]
        if isinstance(effect, EffectForest) and effect.directions:
            groups += [(f"{number}/directions", "directions", effect.directions)]
        scores = scores_of(model)[number]
        groups += [(f"{number}/scores/{label}", "score", s) for label, s in scores.items()]
    return {
        f"{prefix}/{name}": np.ascontiguousarray(getattr(holder, name), dtype)
        for prefix, kind, holder in groups
        for name, (dtype, _) in LAYOUT[kind].items()
        if np.ndim(getattr(holder, name))
    }


def saved_estimand(estimand: Estimand) -> Header:
    nested = {k: saved_estimand(v) for k, v in vars(estimand).items() if isinstance(v, Estimand)}
    return {"kind": estimand.kind} | asdict(estimand) | nested


def restore_estimand(entry: Header) -> Estimand:
    require(entry["kind"] in ESTIMANDS, "its estimand is unknown")
    each = estimand_class(entry["kind"])
    # A field that was added later has a default.
    saved_fields = (f for f in fields(each) if f.name != "base" and f.name in entry)
    restored = {f.name: restore(f.type, entry[f.name]) for f in saved_fields}
    require(not each.wraps or entry["base"]["kind"] in each.wraps, "its estimand is invalid")
    return each(**restored, **{"base": restore_estimand(entry["base"])} if each.wraps else {})


def effect_header(effect: Effect) -> Header:
    if isinstance(effect, ConstantEffect):
        return {"constant": asdict(effect)}
    of_forest = {name: getattr(effect.forest, name) for name in ("steps", "shared", "limit")}
    return of_forest | {"inflation": effect.inflation, "probe": effect.bias is not None}


def scores_header(scores: Scores) -> Header:
    return {
        "scores": {label: float(s.spread) for label, s in scores.items()},
        "bias_allowances": {
            k: float(s.bias_allowance) for k, s in scores.items() if s.bias_allowance
        },
        "degrees": {label: float(s.degrees) for label, s in scores.items() if s.degrees},
        "spread_powers": {k: s.spread_power for k, s in scores.items() if s.spread_power != 1},
        "unscored": {label: float(s.unscored) for label, s in scores.items() if s.unscored},
    }


def model_header(model: Model) -> Header:
    return {
        "schema": asdict(model.schema),
        "estimand": saved_estimand(model.estimand),
        "record": asdict(model.record) | {"specification": saved(model.record.specification)},
        "effects": [
            effect_header(e) | scores_header(scores)
            for e, scores in zip(model.effects, scores_of(model), strict=True)
        ],
        "overlap": model.overlap and asdict(model.overlap),
    }


def in_one_file(model: Model) -> Model:
    rows = model.training
    return replace(model, training=rows.whole()) if isinstance(rows, ShardedTraining) else model


def write_model(models: list[Model], destination: Destination) -> None:
    """Write the models. A stream has no place for a folder, so it gets all the scores too."""
    models = [*map(in_one_file, models)] if isinstance(destination, Stream) else models
    header: Header = {"outcomes": [*map(model_header, models)]}
    files = {}
    if isinstance(rows := models[0].training, ShardedTraining):
        header["folder"] = {name: getattr(rows.folder, name) for name in FOLDER_FIELDS}
        files = {name: partial(rows.folder.content, n) for n, name in enumerate(rows.folder.names)}
    if isinstance(destination, AtomicFile):
        destination.keep_beside(ENDING, FILE_NAME, files)
    arrays = {
        f"{i}/{k}": v for i, model in enumerate(models) for k, v in named_arrays(model).items()
    }
    write_container(header, arrays, destination)


def restore_folder(entry: Header, model_path: str) -> Folder:
    path = os.path.realpath(model_path) + ENDING if os.path.isfile(model_path) else None
    folder = Folder(path, **{k: restore(kind, entry[k]) for k, kind in FOLDER_FIELDS.items()})
    require(
        len(folder.names) == len(folder.sizes) > 0
        and all(map(FILE_NAME.fullmatch, folder.names))
        and folder.pools == sorted({*folder.pools}),
        "its list of files is invalid",
    )
    return folder


def assemble(outcome: int, header: Header, arrays: Arrays, folder: Folder | None) -> Model:
    def group(kind: str, place: str) -> dict[str, Any]:
        prefix = f"{outcome}/{place}"
        found = {n: arrays[f"{prefix}/{n}"] for n in LAYOUT[kind] if f"{prefix}/{n}" in arrays}
        for name, array in found.items():
            form = (array.dtype.str, array.ndim)
            require(form == LAYOUT[kind][name], f"the array {name} is misdescribed")
        return {k: array != 0 if array.dtype == np.uint8 else array for k, array in found.items()}

    def forest(prefix: str, levels: Array, steps: int, **others: Any) -> Forest:
        trees = Trees(**group("trees", f"{prefix}/trees"), levels=levels)
        term, bags = Term(**group("term", f"{prefix}/term")), group("bags", f"{prefix}/bags")
        return Forest(trees, term, bags["intercepts"], steps, **others)

    def effect(number: int, entry: Header) -> Effect:
        if "constant" in entry:
            return restore(ConstantEffect, entry["constant"])
        learned = group("directions", f"{number}/directions")
        directions = Directions(**learned) if learned else None
        levels = np.pad(bins.levels, (0, len(directions or ())))
        main = forest(
            f"{number}/forest",
            levels,
            restore(int, entry["steps"]),
            shared=restore(int, entry["shared"]),
            limit=restore(float | None, entry["limit"]),
        )
        probe = forest(f"{number}/probe", levels, 0) if restore(bool, entry["probe"]) else None
        return EffectForest(main, probe, restore(float, entry["inflation"]), directions)

    bins, effects, scores = Bins(**group("bins", "bins")), [], []
    for number, entry in enumerate(header["effects"]):
        effects.append(effect(number, entry))
        allowances, degrees, powers, unscored = (
            restore(dict[str, float], entry.get(key, {}))
            for key in ("bias_allowances", "degrees", "spread_powers", "unscored")
        )
        scores.append(
            {
                label: Score(
                    **group("score", f"{number}/scores/{label}"),
                    spread=spread,
                    spread_power=powers.get(label, 1.0),
                    unscored=unscored.get(label, 0.0),
                    bias_allowance=allowances.get(label, 0.0),
                    degrees=degrees.get(label),
                )
                for label, spread in restore(dict[str, float], entry["scores"]).items()
            }
        )
    schema = restore(Schema, header["schema"])
    training: Training = NoTraining()
    if folder:
        require(len(folder.pools) == scores[0][EFFECT].clusters[-1] + 1, "its sums are invalid")
        training = ShardedTraining(folder, outcome, scores, schema)
    elif any(scores):
        training = Training(scores=scores, **group("training", "training"))
    return Model(
        schema,
        restore_estimand(header["estimand"]),
        restore(Record, header["record"]),
        bins,
        effects,
        training,
        restore(Overlap | None, header["overlap"]),
    )


def is_replaced(stream: BinaryIO, path: str) -> bool:
    return not is_same_file(stream.fileno(), path)


def read_model(path: str) -> list[Model]:
    """Read a model for each outcome, and validate them so that no kernel follows an unchecked
    index."""
    label = input_label(path)
    with open_input(path) as stream:
        try:
            header, arrays = read_container(stream, label)
            folder = restore_folder(header["folder"], path) if "folder" in header else None
            models = [assemble(*each, arrays, folder) for each in enumerate(header["outcomes"])]
            check_models(models)
            # A new fit may have replaced the model, and removed its files, since it was opened.
            if folder and folder.path and not folder.open_all() and is_replaced(stream, path):
                return read_model(path)
        except InputError:
            raise
        except (
            Damaged,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            OverflowError,
            RecursionError,
        ) as error:
            cause = error if isinstance(error, Damaged) else "its header is invalid"
            raise InputError(
                f"The model {label} is damaged: {cause}. Copy it again, or fit again."
            ) from error
    return models
