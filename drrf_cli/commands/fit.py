"""drrf fit"""

import sys
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.lazy import defer_numpy_tools
from drrf_cli.commands.running import is_terminal, running, say, shown_progress
from drrf_cli.files.destinations import STANDARD_OUTPUT
from drrf_cli.findings import InputError


class Method(StrEnum):
    auto = "auto"
    paper = "paper"
    paper_cv = "paper-cv"


class Estimand(StrEnum):
    cate = "cate"
    marginal = "marginal"
    policy = "policy"


class Survival(StrEnum):
    mean = "mean"
    chance = "chance"


def column(name: str, help: str) -> object:
    return Option(name, metavar="COL", help=help)


@dataclass
class OtherQuestions:
    instrument: Annotated[
        str | None,
        column("--instrument", "A two-valued nudge, offer or lottery that moves the treatment."),
    ] = None
    event: Annotated[
        str | None,
        column("--event", "The outcome is a time: 1 if the event was seen, 0 if censored."),
    ] = None
    horizon: Annotated[
        float | None, Option(metavar="T", help="With --event, the time up to which effects count.")
    ] = None
    survival: Annotated[
        Survival | None,
        Option(help="The event-free time up to T (default), or the chance of reaching T."),
    ] = None
    before: Annotated[
        str | None,
        column("--before", "The outcome before treatment, for differences in differences."),
    ] = None
    shift: Annotated[
        float | None,
        Option(metavar="AMOUNT", help="Add this to every dose, instead of taking a slope."),
    ] = None
    propensity: Annotated[
        str | None,
        Option(metavar="COL|P", help="The known chance of the arm that is not the baseline."),
    ] = None
    counts: Annotated[
        str | None, column("--counts", "How many identical rows each row stands for.")
    ] = None


def fit(
    data: o.DataPath,
    *,
    outcome: Annotated[
        str, Option("--outcome", metavar="COL", help="A number, or 0/1, yes/no or true/false.")
    ],
    treatment: Annotated[
        str, Option("--treatment", metavar="COL", help="Two values, several named arms, or a dose.")
    ],
    target: Annotated[list[str], o.columns_option("--target", "What the effect may vary with.")],
    controls: Annotated[
        list[str] | None,
        o.columns_option(
            "--controls", "What is only adjusted for, or `none` (default: all other columns)."
        ),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        o.columns_option("--exclude", "Left out of the default controls and of patterns."),
    ] = None,
    categorical: Annotated[
        list[str] | None, o.columns_option("--categorical", "Numeric codes to read as categories.")
    ] = None,
    baseline: Annotated[
        str | None,
        Option("--baseline", metavar="VALUE", help="The untreated arm, where it is not evident."),
    ] = None,
    estimand: Annotated[
        Estimand | None, Option(help="Default: cate for arms, marginal for a dose.")
    ] = None,
    policy: Annotated[
        str | None,
        Option("--policy", metavar="COL", help="Each row's change of dose, from -1 to 1."),
    ] = None,
    other: OtherQuestions,
    method: Annotated[Method, Option(help="The estimator.")] = Method.auto,
    cluster: Annotated[
        str | None, Option("--cluster", metavar="COL", help="Units that were sampled together.")
    ] = None,
    weights: Annotated[
        str | None, Option("--weights", metavar="COL", help="Sampling weights.")
    ] = None,
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Drop rows that lack an outcome or a treatment.")
    ] = False,
    trees: Annotated[
        int | None, Option(metavar="N", help="Honest trees (default 1000; 100 for the paper's).")
    ] = None,
    min_leaf: Annotated[
        int | None,
        Option(metavar="N", help="Least rows in a leaf (default: tuned; 5 for the paper's)."),
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="Seed of all random choices.")] = 0,
    jobs: o.Jobs = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE", help="Where the model goes.")
    ] = "model.drrf",
    parsing: o.Parsing,
    messages: o.Messages,
) -> None:
    """Learn how a treatment's effect varies, and save the model."""
    with running([data], messages) as run:
        if output in STANDARD_OUTPUT and is_terminal(sys.stdout):
            raise InputError("A model is not text. Pipe it somewhere, or name a file with -o.")
        destination = run.outputs.add(output, hold=True)
        reading = run.reading(data, parsing)

        defer_numpy_tools()
        from drrf_cli.display.wording import question_facts
        from drrf_cli.fitting.request import Request
        from drrf_cli.fitting.table import fit_table
        from drrf_cli.model.file import write_model

        request = Request(
            outcome=outcome,
            treatment=treatment,
            targets=target,
            controls=controls,
            exclude=exclude,
            categorical=categorical,
            baseline=baseline,
            estimand=estimand and estimand.value,
            policy=policy,
            cluster=cluster,
            weights=weights,
            drop_missing=drop_missing,
            **vars(other),
            method=method.value,
            trees=trees,
            min_leaf=min_leaf,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
        )
        with shown_progress(messages.quiet) as progress:
            model = fit_table(request, data, reading, progress, messages.strict)
        write_model(model, destination)
        run.commit()
        for name, value in (
            () if messages.quiet else [*question_facts(model), ("model", destination.label)]
        ):
            say(f"{name:>16}  {value}")
