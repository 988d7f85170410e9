"""Sampling the posterior of MARS on one set of rows, with a model of how large the noise is."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, unit_variance
from drrf_cli.learners.mars.walk import (
    GREED,
    SCALES,
    Prior,
    Terms,
    Walk,
    constants,
    tabulate_knots,
)
from drrf_cli.learners.posterior import Link

# The noise's own chain. More rounds and moves find finer patterns in it, which matter little.
NOISE_ROUNDS, NOISE_MOVES = 3, 50  # So many rounds are greedy, and as many again are kept.
NOISE_ODDS = 0.5  # Of one more product. At the mean's odds, many columns would show false patterns.
LARGEST_RATIO = 8.0  # Of a residual to its expected size. Lower lets outliers say less of it.
# Of the log of the noise's relative size. A wider range lets a few quiet rows decide the fit.
LOG_RANGE = (-2.5, 4.0)
LEAST_VARIANCE = 0.1  # Of a relative size. Sizes that hardly vary would be trusted without bound.

CLIPPED_SHARES = np.array([0.002, 0.01, 0.03, 0.07, 0.15])
CLIP_GAIN = 0.95  # A deeper clip must bring the variance down to this share.
CLIP_BIAS = 3.0  # Standard errors by which clipping may move the mean. More is bolder with skew.

# The prior odds of one more product, without the treatment and with it. Higher odds find weak
# patterns, and show more that are not there.
ODDS = np.array([0.88, 0.68])
GREEDY_ROUNDS = 5  # Before the noise is modelled, and as many again after it.
# The same in each later stage; and at the end, so that what greed brought in can leave again.
LATER_ROUNDS = 2
# The search starts on at least this many rows, where moves are cheap and poor fits easy to leave,
# and goes on with this multiple more at each stage.
SEARCH_ROWS, GROWTH = 600, 4
# Each stage starts with the lasso's lines of this many standard errors. One at a time, moves would
# miss confounders for which a dose can stand in.
CLEAR_SLOPE = 3.0
# The moves in a round, on up to so many rows. Past that they fall as this power of the rows, to
# this share. With fewer, a chain on many rows keeps the rough shapes that it found on few.
MOVES, FULL_EFFORT_ROWS, EFFORT_POWER, LEAST_EFFORT = 220, 2000, 0.4, 0.45
SEARCH_EFFORT = 2  # Before the last stage. What more moves tidy there makes later ones cheaper.
# An effect of more products than this gets more moves to refine them, and one of fewer gets fewer.
USUAL_PRODUCTS, EFFORT_RANGE = 12, (0.55, 1.5)
NOISE_POWER = 0.75  # Under logs, the first guess is that noise grows as this power of the mean.
LONE_ROWS = 2  # The largest residuals count as no larger than the next, so that none is chased.
LEAST_NOISE = 1e-5  # Of the outcome's deviation. Below it, rounding would pass for evidence.
LEAST_SLOPE = 0.02  # Of the response's variance, under log-odds; it bounds a surprise's pull.
LARGEST_STEP = 1.5  # Of a log or log-odds in one round. Longer Newton steps can diverge.


def noise_sizes(
    residuals: Array,
    weights: Array,
    summaries: Array,
    columns: Array,
    knots: Array,
    rng: np.random.Generator,
) -> Array:
    """Estimate each row's relative noise, by a gamma regression of the residuals' sizes on
    ramps."""
    sizes, count = np.abs(residuals), len(residuals)
    if np.ptp(sizes) < 1e-9:
        return np.ones(count)
    walk = Walk(
        columns=np.vstack([summaries, columns]),
        knots=np.vstack([tabulate_knots(summaries), knots]),
        targets=0,
        codings=np.ones((1, count)),
        start=constants(1),
        fixed=1,
        prior=Prior(np.full(2, NOISE_ODDS), SCALES, SCALES),
        rng=rng,
    )
    sizes, logs = sizes / sizes.mean(), [np.zeros(count)]
    for greed in np.repeat([GREED, 0], NOISE_ROUNDS):
        excess = np.minimum(sizes / np.exp(logs[-1]), LARGEST_RATIO) - 1
        precision = weights / max(excess.var(), LEAST_VARIANCE)
        walk.step(logs[-1] + excess, precision, NOISE_MOVES, greed)
        logs.append(np.clip(walk.index[0], *LOG_RANGE))
    return np.exp(np.mean(logs[-NOISE_ROUNDS:], axis=0))


def choose_clip(residuals: Array) -> float:
    """Find huber's threshold of least variance, among those that leave the mean nearly where it
    is."""
    least, best = residuals.var(), np.inf
    for clip in np.quantile(np.abs(residuals), 1 - CLIPPED_SHARES):
        clipped, inside = np.clip(residuals, -clip, clip), np.mean(np.abs(residuals) < clip)
        moved = abs(clipped.mean() - residuals.mean())
        if inside < 0.5 or moved >= CLIP_BIAS * clipped.std() / np.sqrt(len(clipped)):
            break
        if clipped.var() / inside**2 < CLIP_GAIN * least:
            least, best = clipped.var() / inside**2, clip
    return float(best)


@dataclass
class Problem:
    """Rows in a random order, along the last axis of each array."""

    columns: Array
    targets: int  # How many of the first columns come from targets.
    codings: Array  # Functions of the treatment. The first is the constant.
    fixed: int  # How many of the first codings enter alone, unshrunk.
    response: Array
    weights: Array
    link: Link
    slopes: Array  # Of a lasso along each column, in units of the noise.

    def head(self, count: int) -> "Problem":
        names = ("columns", "codings", "response", "weights")
        arrays = {name: np.ascontiguousarray(getattr(self, name)[..., :count]) for name in names}
        return replace(self, **arrays)  # type: ignore[arg-type]


class Chain:
    """A walk whose regression is linearised afresh in each round, around the link and the noise."""

    def __init__(
        self, problem: Problem, knots: Array, start: Terms, prior: Prior, rng: np.random.Generator
    ) -> None:
        self.problem, self.knots, self.rng = problem, knots, rng
        evidence = np.abs(problem.slopes) * np.sqrt(problem.weights.sum())
        self.walk = Walk(
            columns=problem.columns,
            knots=knots,
            targets=problem.targets,
            codings=problem.codings,
            start=start,
            fixed=problem.fixed,
            prior=prior,
            rng=rng,
            lines=np.flatnonzero(evidence > CLEAR_SLOPE),
        )
        self.index = self.walk.index[0]
        self.sizes, self.clip = np.ones(len(self.index)), np.inf

    def residuals(self) -> tuple[Array, Array]:
        """Return the residuals, and the size that the link alone expects them to have."""
        mean = self.problem.link.mean(self.index)
        logs = self.problem.link.name == "log"
        return self.problem.response - mean, mean**NOISE_POWER if logs else np.ones(len(mean))

    def model_noise(self, robust: bool) -> None:
        problem = self.problem
        if problem.link.name == "log-odds":
            return
        residuals = np.divide(*self.residuals())
        summaries = np.array(
            [*map(unit_variance, (self.index, *problem.codings[1 : problem.fixed]))]
        )
        self.sizes = noise_sizes(
            residuals, problem.weights, summaries, problem.columns, self.knots, self.rng
        )
        self.clip = choose_clip(residuals / self.sizes) if robust else np.inf

    def linearise(self) -> tuple[Array, Array]:
        """Return the step that each row asks of the index, and its precision."""
        link, response, mean = self.problem.link, self.problem.response, self.problem.link.mean
        residuals, sizes = self.residuals()
        if link.name == "log-odds":
            chance = mean(self.index)
            slope = np.maximum(chance * (1 - chance), LEAST_SLOPE * max(response.var(), 1e-4))
            return residuals / slope, slope
        sizes = sizes * self.sizes
        scaled = residuals / sizes
        # Huber's pseudo-residuals, centred so that the fit stays one of the mean.
        clip = min(self.clip, np.partition(np.abs(scaled), -1 - LONE_ROWS)[-1 - LONE_ROWS])
        inside = max(np.mean(np.abs(scaled) <= clip * (1 + 1e-6)), 0.5)
        clipped = np.clip(scaled, -clip, clip) / inside
        clipped += np.average(scaled - clipped, weights=self.problem.weights)
        # A draw's residuals, unlike the mean's, are not made small by fitting.
        drawn = (response - mean(self.index + self.walk.index[1] - self.walk.index[0])) / sizes
        noise = max(np.clip(drawn, -clip, clip).std() / inside, LEAST_NOISE)
        sizes = sizes / mean(self.index) if link.name == "log" else sizes
        return clipped * sizes, 1 / (noise * sizes) ** 2

    def run(self, rounds: int, moves: int, greed: float = 0.0) -> list[Terms]:
        states = []
        for _ in range(rounds):
            step, precision = self.linearise()
            if greed:
                noise = 1 / np.sqrt(precision.mean())
                self.walk.prior.expected_scales = SCALES * noise * np.hypot(noise, self.index.std())
            self.walk.step(self.index + step, precision * self.problem.weights, moves, greed)
            change = self.walk.index[0] - self.index
            if self.problem.link.name != "identity":
                change = np.clip(change, -LARGEST_STEP, LARGEST_STEP)
            self.index = self.index + change
            states.append(self.walk.terms)
        return states


def stage_sizes(rows: int) -> list[int]:
    count = max(int(np.log(rows / SEARCH_ROWS) / np.log(GROWTH)), 0)
    return [rows // GROWTH**power for power in range(count, -1, -1)]


def sample_posterior(
    problem: Problem, rounds: int, effort: float, rng: np.random.Generator
) -> list[Terms]:
    """Draw one state from each of `rounds` rounds, after a burn-in. `effort` scales their moves."""
    rows, knots = len(problem.response), tabulate_knots(problem.columns)
    level = problem.link.index(float(np.average(problem.response, weights=problem.weights)))
    prior, terms = Prior(ODDS, SCALES, SCALES), constants(problem.fixed, level)
    for stage, size in enumerate(stage_sizes(rows)):
        chain = Chain(problem.head(size), knots, terms, prior, rng)
        moves = int(
            effort * MOVES * np.clip((FULL_EFFORT_ROWS / size) ** EFFORT_POWER, LEAST_EFFORT, 1)
        )
        moves *= SEARCH_EFFORT if size < rows else 1
        chain.run(LATER_ROUNDS if stage else GREEDY_ROUNDS, moves, GREED)
        if size < rows or not stage:
            chain.model_noise(robust=False)
            chain.run(LATER_ROUNDS if stage else GREEDY_ROUNDS, moves, GREED)
        terms = chain.walk.terms
    chain.model_noise(robust=True)
    effects = np.count_nonzero(terms.products["coding"][problem.fixed :])
    moves = int(moves * np.clip(np.sqrt(effects / USUAL_PRODUCTS), *EFFORT_RANGE))
    return chain.run(LATER_ROUNDS + rounds, moves)[LATER_ROUNDS:]
