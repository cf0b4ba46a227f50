"""The numbers that tune branch and bound. None of them can make a proof false.

Work is counted in float32 multiplications of a dense product, of which one core does about 10¹¹ in a second. A *share*
of the bound is the node's scale, Tr D, over its number of rows. One branching gains about a fifth of that.
"Tuned" numbers come from a regression over some 1,200 runs on 24 of Biq Mac's instances, none of them among those
that the benchmark reports.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ExactSettings:
    # The tree.
    # A worker gets this much work in a turn. Longer turns would delay checkpoints and news of a better cut.
    turn_work: float = 2e10
    # It is dealt up to this many nodes. With a quarter of that it runs out of them, and two ranks lose a tenth.
    hand: int = 32
    # Beyond this many bytes of open nodes, the deepest go first.
    queue_bytes: float = 1e9
    # They may also take no more than this share of the memory.
    queue_memory_share: float = 0.1
    # With real weights, closed nodes may use this share of the tolerance. The rest covers rounding.
    usable_tolerance: float = 0.9
    # A block of more nodes gets no tree. One round would take over five seconds, and could not be interrupted.
    largest_block: int = 1200
    # Up to this many nodes, trying every cut costs less than one round. Fitted.
    enumerated_nodes: int = 18

    # When to branch.
    # A node gets at least this many rounds, since the first only undoes what the branching disturbed. Tuned.
    least_rounds: int = 2
    # Progress is the mean gain of this many rounds.
    window: int = 2
    # A node goes on while a round gains this many shares, since its children would each have to make up for it. Tuned.
    useful_progress: float = 0.05
    # It also goes on while this many more such rounds would close it. Tuned.
    patience: float = 2.5
    # No node needs this many rounds, unless rounding errors keep it from settling.
    most_rounds: int = 200
    # After each round, this many cuts are drawn from X.
    samples: int = 4

    # The smoothing, which is Tr D / β.
    # A node starts with this part of its gap. Tuned.
    first_smoothing: float = 0.5
    # It starts with at least this many shares, since branching has moved the solution. Tuned.
    least_first_smoothing: float = 0.02
    # Then the smoothing is steered so that it costs this part of the gap and of the next rounds' progress. Tuned.
    wanted_loss: float = 0.35
    # That many rounds of progress count. Tuned.
    rounds_ahead: float = 1.5
    # A gap counts as at most this many shares, or else a hard node's bound would stay loose. Tuned.
    largest_gap: float = 0.7
    # The smoothing moves by this power of the ratio of the wanted loss to the true one. Tuned.
    steering: float = 0.6
    # It changes by a factor within this range in a round.
    smoothing_change: tuple[float, float] = (0.4, 1.2)
    # β stays within this range. Below it the state is nearly uniform, and above it float64 is too coarse.
    beta_range: tuple[float, float] = (10.0, 1e10)
    # Above this β, the rounding errors of float32 would be raised to too high a power.
    largest_float32_beta: float = 3e5

    # The steps on the dual.
    # A round has this many evaluations. Tuned.
    evaluations: int = 26
    # L-BFGS remembers this many steps. Tuned.
    memory: int = 14
    # Its first step is the gradient times this, times the rows, over β. Tuned.
    first_step: float = 0.3
    # The width c is at least this part of the spectrum's. A half is needed, and the estimate errs low.
    width_margin: float = 0.6
    # At a low β the spectrum widens fast, and the test that notices is weak. So many squarings leave it room.
    least_squarings: int = 7
    # The value errs by this many machine epsilons of the width.
    noise: float = 2.0
    # A row's norm in D counts as at least this part of the mean, so that a light node's multipliers stay in range.
    least_row_norm: float = 0.01

    # Separation.
    # A round adds up to this many inequalities for each row. Tuned.
    new_per_row: float = 7.0
    # Each must be violated by this much. Tuned.
    least_violation: float = 0.02
    # Pentagons and heptagons each get this many searches for a row. Tuned.
    trials_per_row: float = 4.0
    # A pentagon's and a heptagon's violations count this much beside a triangle's, since they have more entries. Tuned.
    pentagon_worth: float = 0.75
    heptagon_worth: float = 0.65

    # Counted work. All are fitted.
    # An entry of an inequality costs this much in an evaluation.
    entry_work: float = 120.0
    # A round's separation and rounding cost this much for each entry of X.
    separation_work: float = 2e4
    # Setting a node up and proving its bound cost this much.
    node_work: float = 1e8
    # A core does about this much in a second on a large block. It only serves to keep time limits.
    work_per_second: float = 1e11


SETTINGS = ExactSettings()
