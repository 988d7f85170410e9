"""Every estimand's average, and its standard error, against a textbook estimator's."""

import pytest
from studies.plain import (
    QUESTIONS,
    SAMPLINGS,
    Score,
    agrees,
    on_treated,
    plain_scores,
    study,
    summary,
)

pytestmark = pytest.mark.usefixtures("few_folds")


@SAMPLINGS
@pytest.mark.parametrize("name", QUESTIONS)
def test_the_average(name, surveyed):
    for table, score in zip(summary(name, surveyed), plain_scores(name, surveyed), strict=True):
        assert agrees(table.loc["average", "ate"], score.mean())


@SAMPLINGS
@pytest.mark.parametrize("name", ["two-arms", "three-arms"])
def test_the_average_on_the_treated(name, surveyed):
    data = study(name, surveyed)
    for arm, table in enumerate(summary(name, surveyed), 1):
        assert agrees(table.loc["average", "att"], on_treated(data, data.y, arm).mean())


@SAMPLINGS
def test_the_first_stage(surveyed):
    (table,), (wald,) = summary("instrument", surveyed), plain_scores("instrument", surveyed)
    assert agrees(table.loc["first_stage", "ate"], Score(wald.data, wald.bottom).mean())


@pytest.mark.parametrize("name", QUESTIONS)
def test_agreement_needs_both_the_weights_and_the_clusters(name):
    """Otherwise the tests above would pass for a fit that ignored one of them."""
    data, line = study(name, True), summary(name, True)[0].loc["average", "ate"]
    for ignoring in (data.assign(weight=1.0), data.assign(school=data.index)):
        assert not agrees(line, QUESTIONS[name].scores(ignoring)[0].mean())
