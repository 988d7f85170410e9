"""The facts of a fit, as the terminal and the report list them."""

from drrf_cli.columns.schema import Encoding
from drrf_cli.inference.score import EFFECT
from drrf_cli.model.model import Model
from drrf_cli.specification import as_list
from drrf_cli.wording import listing

OF_THE_STUDY = ("panel", "bandwidth", "shards")  # The choices of a fit that any reader needs.


def target_role(target: Encoding) -> str:
    kind = f"{len(target.labels) + len(target.rare):,} levels" if target.levels else target.kind
    return f"{target.name} ({kind}{', with blanks' * target.has_blanks})"


def question_facts(model: Model) -> list[tuple[str, str]]:
    """The role of each column, the contrast, and the rows used."""
    schema, record, training = model.schema, model.record, model.training
    spec, rows = record.specification, f"{record.rows_used:,}"
    if len(training) < record.rows_used and not schema.counts:
        rows += f", of which {len(training):,} have scores"
    if schema.cluster and training.totals[0][EFFECT].sizes is None:  # Sums pool their clusters.
        rows += f", in {training.cluster_count:,} clusters"
    kind = f"{len(schema.arms)} arms" if schema.arms else "a dose"
    sizes = (f"{arm}: {count:,}" for arm, count in zip(schema.arms, schema.arm_rows, strict=False))
    rows += f" ({', '.join(sizes)})" * bool(schema.arm_rows)
    facts = {
        "outcome": schema.outcome,
        "treatment": f"{schema.treatment} ({kind}{', randomised' * schema.is_experiment})",
        "contrast": model.estimand.description(schema),
        "targets": listing(map(target_role, schema.targets), 40, quoted=False),
        "controls": listing(schema.controls, 40, quoted=False) or "none",
        **{
            role: model.estimand.options.get(role)
            for role in model.estimand.roles
            if role not in ("outcome", "cluster")
        },
        "propensity": schema.propensity,
        "counts": schema.counts,
        "cluster": schema.cluster,
        "weights": schema.weights,
        "where": listing(as_list(spec.where), quoted=False),
        "allowed": ", ".join(as_list(spec.allow)),
        "rows read": record.choices.get("rows read"),
        "rows used": rows,
        **{name: record.choices.get(name) for name in OF_THE_STUDY},
        "method": f"{spec.method}, seed {record.seed}",
    }
    return [(name, value) for name, value in facts.items() if value]


def learner_facts(model: Model) -> list[tuple[str, str]]:
    """What the fit chose, which only a statistician needs."""
    return [
        (k, v) for k, v in model.record.choices.items() if k not in ("rows read", *OF_THE_STUDY)
    ]
