"""What a method proposes to the judge of a `Program`: a point, its multipliers y, and evidence.

Evidence says what the method believes of the slack S = C − y·A, so that the judge can pick the cheapest proof. A false
belief costs a failed proof, and never gives a false bound. Only `ProvedSlack` is taken on trust.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..program.cones import Point


class UnknownSlack(NamedTuple):
    """Nothing is known of S. The `other_duals` are guesses that may prove more than the point's own y."""

    other_duals: tuple[Tensor, ...] = ()


class InteriorSlack(NamedTuple):
    """S is believed to exceed level·I, and its blocks are small enough to factor densely.

    `anchor` is a y whose slack lies well inside the cone, if one is known. Moving towards it repairs a near miss.
    """

    level: float
    anchor: Tensor | None


class SlackWithMargin(NamedTuple):
    """S is believed to exceed level·I by `margin` times its absolute row sums. It may be large and sparse."""

    level: float
    margin: float


class ProvedSlack(NamedTuple):
    """A specialized prover of this package has shown that S is positive semidefinite."""

    failure_probability: float
    rounding: float  # The way from that prover's form to this y may have moved the objective by this much.


SlackEvidence = UnknownSlack | InteriorSlack | SlackWithMargin | ProvedSlack


class FarkasRay(NamedTuple):
    """Multipliers that have run so far off that they may prove infeasibility."""

    dual: Tensor


class FarPoint(NamedTuple):
    """A point so far out along a direction of descent that it may prove unboundedness."""

    point: Point


Ray = FarkasRay | FarPoint


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """All of it belongs to the reduced program. `beta` is the inverse temperature of a regularized point."""

    point: Point
    dual: Tensor
    slack: SlackEvidence
    rays: tuple[Ray, ...] = ()
    beta: float = 0.0
