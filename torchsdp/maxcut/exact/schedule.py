"""What a node decides after each round, from the estimates of its bound: how much to smooth, and whether to branch."""

from dataclasses import dataclass

import numpy as np

from .settings import SETTINGS


@dataclass(frozen=True)
class Schedule:
    """`scale` is the node's Tr D, and `share` is that over its rows. `estimates` start before the first round."""

    scale: float
    share: float
    smoothing: float
    estimates: tuple[float, ...]

    @classmethod
    def first(cls, scale: float, size: int, bound: float, threshold: float, is_inherited: bool) -> "Schedule":
        share = scale / size
        gap = bound - threshold
        if is_inherited:
            # More smoothing would undo the parent's work.
            gap = min(gap, SETTINGS.largest_gap * share)
        smoothing = max(SETTINGS.first_smoothing * gap, SETTINGS.least_first_smoothing * share)
        return cls(scale, share, _within_range(smoothing, scale), (bound,))

    @property
    def progress(self) -> float:
        """What a round has lately taken off the bound."""
        rounds = min(SETTINGS.window, len(self.estimates) - 1)
        return max(self.estimates[-1 - rounds] - self.estimates[-1], 0.0) / max(rounds, 1)

    def noting(self, estimate: float) -> "Schedule":
        return Schedule(self.scale, self.share, self.smoothing, (*self.estimates, estimate))

    def steered(self, loss: float, threshold: float) -> "Schedule":
        """Smoother is quicker, so β is kept as low as the gap allows. Where X is nearly a cut, that is very low."""
        gap = min(max(self.estimates[-1] - threshold, 0.0), SETTINGS.largest_gap * self.share)
        wanted = SETTINGS.wanted_loss * (gap + SETTINGS.rounds_ahead * self.progress)
        least, most = SETTINGS.smoothing_change
        change = min(max((wanted / loss) ** SETTINGS.steering, least), most) if loss > 0 else most
        return Schedule(self.scale, self.share, _within_range(change * self.smoothing, self.scale), self.estimates)

    def should_branch(self, threshold: float) -> bool:
        rounds = len(self.estimates) - 1
        is_useful = self.progress >= SETTINGS.useful_progress * self.share
        is_closing = SETTINGS.patience * self.progress > self.estimates[-1] - threshold
        return rounds >= SETTINGS.most_rounds or (rounds >= SETTINGS.least_rounds and not (is_useful or is_closing))


def _within_range(smoothing: float, scale: float) -> float:
    least_beta, largest_beta = SETTINGS.beta_range
    return min(max(smoothing, scale / largest_beta), scale / least_beta)


def branching_pair(correlations: np.ndarray, weights: np.ndarray) -> tuple[int, int]:
    """Two nodes whose sides X leaves open, and on which much else hangs, by heavy edges or by high correlations."""
    influence = np.square(correlations).sum(1) * np.sqrt(np.square(weights).sum(1))
    scores = (1.001 - np.abs(correlations)) * np.outer(influence, influence)
    np.fill_diagonal(scores, -1)
    return divmod(int(scores.argmax()), len(weights))
