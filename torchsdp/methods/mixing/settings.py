"""The Mixing method's tuning numbers.

A *gain* is what a round added to the value, as a gap. A *shift* is a multiple of the degrees that is taken off λ to
make it dual feasible. Work is counted in vector operations. "Fitted" numbers were timed on a server CPU with two cores.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class MixingSettings:
    # The start.
    # Below this many nodes, a step of the paper's ascent costs more in overhead than all the sweeps. Fitted.
    min_ascent_nodes: int = 128
    # The ascent gets this share of a time limit.
    ascent_time_share: float = 0.1
    # The columns beyond the ascent's start as noise of this share of a row's length, so that sweeps can use them.
    start_noise: float = 0.3
    # An earlier factor gets only this much noise, which leaves it nearly as good as it was.
    warm_noise: float = 1e-3
    # Of an earlier factor, the columns with this share of the largest one's weight are kept.
    warm_column: float = 1e-4

    # The rank. It is always a whole number of the kernel's vectors.
    # For a larger gap than this, one vector to a row is enough, and rounds are short.
    rough_gap: float = 5e-3
    # Up to this many nodes, one vector is enough.
    one_vector_nodes: int = 1000
    # Up to this many, two are.
    two_vector_nodes: int = 40_000
    # A random graph of n nodes needs about factor · n^exponent columns for a gap of `rank_law_gap`.
    rank_law_factor: float = 0.35
    rank_law_exponent: float = 0.43
    rank_law_gap: float = 1e-4
    # That law holds for expanders, which are at most this many times log₂ n hops across. Meshes need few columns.
    expander_diameter: int = 3
    # A whole solve takes this long for each entry and vector, on a graph that is out of cache. Fitted.
    seconds_per_entry: float = 7e-7
    # The rank grows by this factor. Sweeps have to find a use for new columns, so small steps would waste them.
    rank_growth: float = 1.4
    # It grows only if every column has this share of the largest one's weight.
    used_column: float = 1e-3
    # New columns start as noise of this share of a row's length.
    growth_noise: float = 0.1
    # The factor's copies take this many bytes for each of its entries, in float64.
    bytes_per_factor_entry: int = 48
    # Float32 does not resolve λ to a smaller shift.
    min_float32_shift: float = 5e-6

    # The sweeps.
    # A round has at least this many. Later rounds add half of the sweeps so far, so that proofs stay a small cost.
    round_sweeps: int = 32
    # For a rough gap it has this many.
    rough_round_sweeps: int = 12
    # The over-relaxation ω starts here.
    first_omega: float = 1.5
    # Then 2 − ω is this over the sweeps so far, as in Nesterov's method.
    early_damping: float = 3.0
    # A graph that needs this many sweeps is frustrated. It does better with more damping and more cooling.
    frustrated_sweeps: int = 200
    # From two thirds of that on, the damping is this.
    late_damping: float = 4.5
    # At the end of a round ω cools to 1, so that λ stops oscillating. That takes this share of an early round.
    early_cooling: float = 1 / 12
    # It takes this share of a round on a frustrated graph.
    late_cooling: float = 0.7
    # The clock is read after this much work, which is some tens of milliseconds.
    work_between_clock_checks: int = 3 * 10**7

    # When to try for a proof.
    # The shift may use this share of the allowed gap. The rest covers the factor's and the proof's rounding.
    usable_gap: float = 0.97
    # A round that gained more than this many times the goal leaves a proof no chance.
    hopeless_gain: float = 2.0
    # A proof that costs less than this share of a round is tried after any other round.
    cheap_proof: float = 0.25
    # λ errs two or three times as much as the value, so a costlier proof waits for this share of the goal.
    promising_error: float = 0.5
    # The value's error is taken to be the last gain, or nothing if the gain has fallen to this share of the one before.
    sudden_fall: float = 0.01
    # After a failed proof, sweeps get this share of its work before the next.
    payback: float = 0.7
    # A bound within this many times the goal may have missed it by its own rounding, so half the shift is tried.
    near_miss: float = 1.4

    # The repair of λ.
    # After a gain below this share of the goal, a failed proof is the fault of a few spots, which a repair mends.
    settled_gain: float = 0.25
    # A repair counts on this share of the allowed shift.
    repair_shift: float = 0.4
    # It is used if it costs less than this share.
    max_repair_cost: float = 0.45
    # It takes at least this many sweeps.
    min_repair_sweeps: int = 24
    # Its momentum starts as if after this many sweeps, since its form is convex but for a few directions.
    repair_head_start: int = 50
    # Random rows of this length are added to the last repair's, so that new bad spots are found.
    repair_noise: float = 0.3
    # A repair underestimates, so it is multiplied by a number in this range.
    repair_overshoot: tuple[float, float] = (1.2, 4.0)
    # That number is as large as makes the repair cost this share of its shift.
    overshoot_cost: float = 0.4
    # A row's diagonal counts as at least this share of its degree. A row that nothing holds is then just normalized.
    min_repair_diagonal: float = 1e-4

    # Stalls. They are counted in failed proofs.
    # A repair's cost makes progress by falling to this share of its record.
    progress: float = 0.9
    # A round makes progress by gaining this share of the gap that is left.
    moving_gain: float = 0.02
    # After this many without progress the sweeps are stuck, and get more columns or more precision.
    stuck_after: int = 2
    # After this many the method gives up.
    patience: int = 5
    # The rank also grows if a repair costs this many times what a round gains, since sweeps will not close that gap.
    flat_ratio: int = 10

    # The last proof, when time or steps run out.
    # At most this share of a time limit is kept for it. A rougher point needs a shorter proof.
    last_proof_time_share: float = 0.4
    # Two estimates and a repair each get one in this many of its steps.
    last_proof_parts: int = 8
    # Its repair counts on this share of the shift that the unrepaired λ needs.
    last_repair_shift: float = 0.25
    # It takes this many steps even with no time left, which give a bound that is better than the trivial one.
    min_last_proof_steps: int = 16


SETTINGS = MixingSettings()
