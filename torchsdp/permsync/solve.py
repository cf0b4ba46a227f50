"""`synchronize`: from noisy pairwise matches to cycle-consistent labels, in one call."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.exact import Exact
from ..core.free_energy import LARGEST_DEFAULT_EXACT
from ..core.rules.base import Scaling
from ..core.sampled import Sampled
from ..core.schedule import Annealing
from ..core.trainer import Trainer
from ..runtime import checks, deadline
from ..runtime.arithmetic import full_precision
from ..runtime.budget import Budget
from ..runtime.defaults import DEFAULT_RELAXATION, Default
from ..runtime.memory import total_memory
from ..runtime.status import Status, warn_short
from .chaining import chained_labels
from .matches import Matches, MatchesLike, SizesLike, as_matches
from .problem import SyncProblem
from .recovery import labels_from_gibbs
from .result import SyncResult
from .strong import StrongSync, strong_memory
from .weak import WeakSync

RELAXATIONS: dict[str, type[StrongSync | WeakSync]] = {"strong": StrongSync, "weak": WeakSync}
# The relaxation is solved only this far, since recovery just ranks the matches.
_TOL = 0.05
# The tolerance is at least this times √(width/probes). Scaling with fresh probes settles near 1.2 times that.
_NOISE = 1.5
# There are at least this many probes, and this many for each keypoint of the largest image. Fewer leave its block
# of X nearly singular.
_LEAST_PROBES = 256
_PROBES_PER_KEYPOINT = 4
# The polynomial's error is far below the sampling noise.
_EXPANSION_TOL = 1e-4
# Annealing starts where β times the spectrum's size is this, since λ = 0 is a good start there.
_FIRST_RANGE = 4.0
# A stage ends after these steps or at this error. It is rough, since it only gives the next one its start.
_STAGE_STEPS = 6
_STAGE_TOL = 0.3
# The relaxation gets this share of a time limit, and recovery the rest.
_TIME_SHARE = 0.6
_RECOVERY_PASSES = 10  # The least that recovery does takes as long as this many sorts of the matches.
# The strong relaxation's work for each keypoint grows with the square of an image's size, and its memory linearly.
# It is the default unless both of these are exceeded.
_MOST_STRONG_KEYPOINTS = 256
_MOST_STRONG_BYTES = 1e9


def _default_relaxation(given: Matches) -> str:
    memory = strong_memory(given.sizes)
    is_large = max(given.sizes) > _MOST_STRONG_KEYPOINTS and memory > _MOST_STRONG_BYTES
    return "weak" if is_large or memory > total_memory(given.edges.index.device) else "strong"


def default_beta(problem: SyncProblem) -> float:
    """10 ln(2 + d)/d for d matches per matched keypoint, over the mean score.

    A track of d + 1 keypoints stands out from its d other eigenvectors once β·d exceeds ln d. This is the
    paper's 10 ln N/N with the number of images replaced by what a keypoint really sees.
    """
    counts = problem.pattern.row_sums((problem.scores > 0).double())
    if not counts.any():
        return 1.0
    matched = float((counts > 0).sum())
    return 10 * math.log(2 + float(counts.sum()) / matched) * matched / float(problem.scores.double().sum())


class _Options(NamedTuple):
    beta: float | None
    probes: int | None
    max_steps: int
    seed: int
    progress: bool


class _SyncRelaxation(NamedTuple):
    """How the relaxation's solve went. The defaults are for one that had no time to begin."""

    status: Status = Status.TIME_LIMIT
    beta: float = 0.0
    probes: int = 0
    steps: int = 0
    feasibility: float = math.inf
    tol: float = _TOL
    labels: Tensor | None = None  # None, like the next, if there was no time to read them from X
    correlations: Tensor | None = None  # This is X's entry for each match.


def _probe_count(problem: SyncProblem, width: int) -> int | None:
    if problem.size <= LARGEST_DEFAULT_EXACT:
        return None
    # The kernel takes whole vectors.
    return 16 * math.ceil(max(_LEAST_PROBES, _PROBES_PER_KEYPOINT * width) / 16)


def _relax(given: Matches, relaxation: str, options: _Options, budget: Budget) -> _SyncRelaxation:
    try:
        with deadline.enforced(budget):
            problem: SyncProblem = RELAXATIONS[relaxation](given, given.sizes)
    except deadline.Overdue:
        return _SyncRelaxation()
    # Far smaller scores would drown in the rounding error of Q's unit diagonal.
    unit = float(problem.scores.max()) if problem.scores.any() else 1.0
    problem.scores = problem.scores / unit
    beta = default_beta(problem) if options.beta is None else unit * options.beta
    width = max(given.sizes) if relaxation == "strong" else 2
    probes = _probe_count(problem, width) if options.probes is None else options.probes
    estimator = Exact() if probes is None else Sampled(probes, tol=_EXPANSION_TOL)
    tol = _TOL if probes is None else max(_TOL, _NOISE * math.sqrt(width / probes))
    largest = float(problem.pattern.row_sums(problem.scores).max())
    first_beta = _FIRST_RANGE / largest if largest else beta
    fit = Trainer(
        beta=beta,
        max_steps=options.max_steps,
        estimator=estimator,
        rule=Scaling(),
        schedule=Annealing(start=first_beta, steps=_STAGE_STEPS, tol=max(tol, _STAGE_TOL)),
        tol=tol,
        time_limit=budget.remaining(_TIME_SHARE),
        progress=options.progress,
        seed=options.seed,
    ).fit(problem, warn=False)
    relaxed = _SyncRelaxation(fit.status, fit.beta / unit, probes or 0, fit.steps, fit.feasibility, tol)
    if fit.feasibility == math.inf:
        return relaxed
    try:
        with deadline.enforced(budget, lambda: fit.steps <= 1):  # An X that took steps is worth a wait.
            deadline.check(deadline.sorting(_RECOVERY_PASSES * len(problem.pattern)))
            correlations = fit.gibbs.correlations(given.edges.index)
            labels = labels_from_gibbs(problem, fit.gibbs, budget.expired)
    except deadline.Overdue:
        return relaxed._replace(status=Status.TIME_LIMIT)
    return relaxed._replace(labels=labels, correlations=correlations)


@torch.no_grad()
@full_precision()
def synchronize(
    matches: MatchesLike,
    sizes: SizesLike,
    *,
    relaxation: str = DEFAULT_RELAXATION,
    beta: float | None = None,
    probes: int | None = None,
    max_steps: int = 200,
    seed: int = 0,
    time_limit: float | None = None,
    device: checks.Device = None,
    progress: bool = False,
) -> SyncResult:
    """Give every keypoint a label, so that equal labels agree with the pairwise matches as far as they can.

    The status is `converged` if the relaxation's feasibility error came to 0.05, and `noise_floor` if it came
    to what the probes can resolve. Both are normal ends, and neither warns.

    Args:
        matches: an n×n matrix of scores, dense or sparse, with keypoints numbered image by image; or a mapping
            from image pairs (i, j) to their matches. Those are (k, 2) index pairs, (pairs, scores), an assignment
            matrix, a vector of partners with −1 for none, or the dictionary that SuperGlue or LightGlue returns.
            A pair that is given without matches counts against joining its images; one left out does not.
        sizes: the number of keypoints in each image, or a dictionary of them by name. The keys of `matches` are
            then pairs of names.
        relaxation: "strong" is the more robust; "weak" costs less when images have many keypoints. Left out, it is
            "weak" if the strong one would need over 1 GB for images of over 256 keypoints, or would not fit.
        beta: by default from the number of matches per keypoint.
        probes: by default none up to 500 keypoints, which are solved exactly.
        max_steps: of the relaxation's solve.
        time_limit: for that solve and the recovery together. The labels are consistent however early it ends.
        seed: of the probes.
        device: where to work; by default where the matches are.
        progress: draw a bar on stderr.

    Example:
        >>> ts.synchronize({(0, 1): [[0, 1]], (1, 2): [[1, 0]]}, [2, 2, 1]).labels.tolist()
        [0, 1, 2, 0, 0]
    """
    checks.one_of("relaxation", relaxation, tuple(RELAXATIONS))
    options = _Options(None if beta is None else checks.positive("beta", beta), probes, max_steps, seed, progress)
    with Budget(time_limit) as budget:
        given = as_matches(matches, sizes, device)
        relaxation = _default_relaxation(given) if isinstance(relaxation, Default) else relaxation
        relaxed = _relax(given, relaxation, options, budget)
        labels = relaxed.labels
        correlations = relaxed.correlations
        if labels is None or correlations is None:
            labels = chained_labels(given)
            correlations = torch.zeros_like(given.edges.weight)  # Nothing is known of any match.
        confidence = given.like_input(correlations.clamp(min=0))
        status = budget.expired() or relaxed.status
    if status is not Status.CONVERGED:
        warn_short("synchronize", status, "feasibility error", relaxed.feasibility, relaxed.tol)
    elif relaxed.feasibility > _TOL:
        # This is the sampled path's usual end, which needs no warning.
        status = Status.NOISE_FLOOR
    return SyncResult(
        registry_size=int(labels.max()) + 1,
        converged=status is Status.CONVERGED,
        status=status,
        relaxation=relaxation,
        beta=relaxed.beta,
        probes=relaxed.probes,
        steps=relaxed.steps,
        feasibility=relaxed.feasibility,
        labels=labels,
        sizes=given.sizes,
        images=given.names,
        confidence=confidence,
        seconds=budget.elapsed,
    )
