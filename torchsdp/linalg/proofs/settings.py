"""The numbers that decide which proof is tried, and for how long. None of them can make a proof false."""

from dataclasses import dataclass

# The chance that any of one solve's Krylov proofs is false.
FAILURE_PROBABILITY = 1e-9


@dataclass(frozen=True)
class ProofSettings:
    """Work is counted in vector operations, each on one cache line. "Fitted" numbers come from a server CPU."""

    # Up to this Σ size³ over the blocks a proof is always deterministic. A factorization then takes under a second.
    small_cubes: int = 2500**3
    # For blocks of up to this many rows, all eigenvalues cost less than a search for a level that factors. Fitted.
    small_block: int = 128
    # Up to this Σ size³, all eigenvalues cost less than a Lanczos estimate and a factorization. Fitted.
    diagonalized_cubes: int = 500**3
    # A dense proof holds a few copies of this many numbers, which is about a gigabyte.
    max_dense_entries: int = 6000**2
    # The work of one floating-point operation in LAPACK. Fitted.
    dense_operation_work: float = 0.03
    # Forming and scaling a dense matrix takes about this many passes over it.
    dense_passes: int = 4
    # From this share of nonzeros on, a sparse factor is full, so ordering the matrix would be wasted.
    max_sparse_density: float = 0.2

    # The work of a minimum-degree ordering, for each pair of rows. Fitted on graphs of up to 24,000 nodes.
    ordering_work_per_pair: float = 0.08
    # Larger matrices take about as long to order as this many Krylov steps, since a hopeless ordering ends early.
    ordering_steps: int = 300
    # An ordering may show that factoring is too costly, so it may cost only this share of the Krylov proof.
    ordering_share: float = 0.5

    # By this many steps, a Krylov proof's own rounding error outweighs what it gains.
    max_krylov_steps: int = 50_000
    # A Krylov step reads each entry once, and passes this many times over the rows.
    krylov_row_passes: int = 6
    # A step takes this many times as long with rank-one terms, which the compiled kernel does not take. Fitted.
    rank_one_slowdown: int = 4
    # A proof is tested after every this many rows times steps, since a test costs about as much. Fitted.
    rows_between_tests: int = 2 * 10**5
    # However small the matrix is, early tests come at least this often.
    max_early_steps_between_tests: int = 32
    # Later tests come whenever the steps have grown by this share, which bounds the steps that are wasted.
    test_growth: float = 0.06

    # Before a large matrix is ordered, this many Krylov steps are tried. They settle it if the spectrum has a gap.
    trial_krylov_steps: int = 300
    # A Krylov proof of definiteness gives up after this many times the steps that its margin should need.
    krylov_patience: int = 3
    # The Lanczos estimate that guides a factorization takes at most this many steps. A poor one costs only a retry.
    max_estimate_steps: int = 1000


SETTINGS = ProofSettings()
