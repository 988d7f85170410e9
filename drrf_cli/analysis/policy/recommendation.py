"""Which policy to put first: the forest's, a simple rule, or one arm for everyone."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.analysis.policy.policy import Policy
from drrf_cli.analysis.policy.valuation import Valuation
from drrf_cli.inference.estimate import Line

RULE_DEPTH = 2  # The deepest that is exact, and that is read at a glance.


@dataclass
class Targeted:
    forest: Valuation
    rule: Valuation  # The shallowest that does as well as a deeper one.
    depth: int
    given_up: Line  # By the rule, against the forest.


@dataclass
class Recommendation:
    best: Valuation
    untargeted: Valuation
    targeted: Targeted | None  # None without targets.

    @property
    def is_targeted(self) -> bool:
        return self.best is not self.untargeted


def is_clear_gain(found: Valuation, level: float) -> bool:
    """Over the baseline. It allows for having picked the best of several arms (Bonferroni)."""
    return found.policy.estimate > 0 and found.policy.p_value * len(found.shares[1:]) < 1 - level


def pays(found: Valuation, untargeted: Valuation, level: float) -> bool:
    """It clearly beats one arm for all, or clearly beats the baseline where that does not."""
    alone_gains = is_clear_gain(found, level) and not is_clear_gain(untargeted, level)
    return found.gain_is_clear or (found.gain.estimate > 0 and alone_gains)


def try_targeting(policy: Policy, level: float) -> Targeted:
    forest, rule = (policy.varied(d, policy.stakes).value(level) for d in (None, RULE_DEPTH))
    if (depth := rule.enough_depth or RULE_DEPTH) < RULE_DEPTH:
        rule = policy.varied(depth, policy.stakes).value(level)
    loss = policy.held_out.mean(forest.values - rule.values)
    allowance = loss.error * np.sqrt(max(forest.instability, rule.instability))
    return Targeted(
        forest, rule, depth, replace(loss, bias_allowance=allowance).line("", "", level)
    )


def recommend(policy: Policy, level: float) -> Recommendation:
    """The rule goes before the forest only if it is clearly better. To take whichever happened to
    do better would flatter the gain."""
    if not policy.model.schema.targets:
        found = policy.value(level)
        return Recommendation(found, found, None)
    untargeted, tried = policy.value_untargeted(level), try_targeting(policy, level)
    order = (
        [tried.rule, tried.forest] if tried.given_up.ci_upper < 0 else [tried.forest, tried.rule]
    )
    best = next((found for found in order if pays(found, untargeted, level)), untargeted)
    return Recommendation(best, untargeted, tried)
