"""What a model keeps of its input, so that it can be fitted again and its data recognised."""

from hashlib import sha256

import numpy as np

from drrf_cli.columns.design import Design
from drrf_cli.files.sheet import Reading
from drrf_cli.model.model import Source
from drrf_cli.specification import Runtime, declared

STATED = ("encoding", "delimiter", "decimal", "date_order", "sheet")


def digest_of(design: Design) -> str:
    """Of the values in use, so that a file's format cannot change a model."""
    digest, sample = sha256(), design.sample
    roles = [design.roles[role] for role in sorted(design.roles)]
    for values in (*roles, *design.targets, *sample.covariates, *sample.fixed_effects):
        digest.update(np.asarray(values + 0, "<f8" if values.itemsize > 4 else "<f4").tobytes())
    return digest.hexdigest()[:16]


def source_of(reading: Reading, runtime: Runtime) -> Source:
    """With no digest yet. Ask before the file is read, which fills in what it detects."""
    stated = {name: getattr(reading, name) for name in STATED if getattr(reading, name) is not None}
    given = (name for name, value in vars(runtime).items() if value is not None)
    return Source("", stated, [name for name in given if name not in declared(Runtime)])
