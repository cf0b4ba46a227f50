"""The tuning numbers of `solve_transport`. The *range* is the largest allowed cost less the smallest."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TransportSettings:
    # The choice of β.
    # Annealing starts where β times the range is this. Scaling takes only a few steps there.
    first_beta_range: float = 100.0
    # Beyond this β times the cost, float64 exponents mean nothing.
    max_beta_range: float = 1e14
    # The first β to be judged is this share of mass/accuracy. The entropy's gap is usually far below its bound.
    first_beta_share: float = 0.05
    # The gap falls about as 1/β. The next β aims this far past what that predicts, so that one more is seldom needed.
    beta_overshoot: float = 1.2
    # It grows by a factor in this range. Less is not worth a judgement, and more loses the warm start.
    beta_growth: tuple[float, float] = (1.5, 4.0)

    # Annealing takes long jumps and rough stages, since each stage only gives the next one its start.
    # Each stage multiplies β by this.
    annealing_factor: int = 4
    # It has at most this many steps.
    annealing_steps: int = 50
    # It ends at this marginal error.
    annealing_tol: float = 0.02

    # The steps at one β.
    # However rough the accuracy is, the marginal error is brought below this, so that rounding changes little.
    roughest_marginal_error: float = 5e-3
    # A penalty may be this squared times ρ times the squared ℓ1 error, since the error need not be even.
    penalty_margin: float = 10.0
    # Anderson's acceleration mixes this many steps. More save fewer steps than they cost.
    anderson_depth: int = 12
    # Newton's method takes over from accelerated scaling after a number of steps in this range. Fitted.
    steps_before_newton: tuple[int, int] = (100, 800)
    # It is the most unless the Hessian is factored, which costs about this many steps for each column. Fitted.
    steps_per_column: float = 2.0
    # It comes sooner if scaling has used this share of the steps that were left.
    scaling_share: float = 0.8
    # Hessians are factored if a batch's have at most this many entries, which with their copies take about 1 GB.
    most_hessian_entries: int = 2**24
    # With more columns than this, conjugate gradients are tried first. Fitted.
    largest_factored_at_once: int = 700
    # They get this many Newton steps. Unless they crawl, they need about a dozen.
    steps_before_factoring: int = 30
    # Conjugate gradients get one Hessian product for each unknown in a step, within this range.
    newton_products: tuple[int, int] = (200, 1000)
    # A try at a proof of infeasibility costs about one step, so it is made once in this many.
    steps_between_refutations: int = 5

    # Kernels.
    # With fewer entries, a run in float32 saves less than it costs to start. Fitted.
    smallest_single: int = 2**17
    # A float32 kernel resolves the marginal error down to this.
    single_tol: float = 1e-6
    # Its objective errs by about this over β, since the rows' errors largely cancel.
    single_rounding: float = 1e-8
    # Between clouds, float32 serves while β times the extent is in this range. Below it the kernel is too near 1 to
    # show the distances, and above it an exponent errs by a hundredth.
    single_exponents: tuple[float, float] = (1.0, 1e5)
    # A number is stored for each pair of two clouds if that takes no more bytes than this.
    stored_bytes: int = 2**29
    # In up to this many dimensions, a CPU computes an entry about as soon as it reads one from memory. Fitted.
    cheap_dimensions: int = 4
    # Such clouds are stored only up to this many bytes. Fitted.
    cached_bytes: int = 2**26
    # In float32, which takes fewer sweeps and no Newton steps, the limit is this share of that. Fitted.
    single_cache_share: float = 0.25

    # The grid whose cells give large clouds their start. A cell's side is measured in blurs, such as 1/√β.
    # Clouds of fewer points get none. Fitted.
    smallest_coarsened: int = 2000
    # Finer cells than this would hardly improve the start.
    finest_cell: float = 0.3
    # The side grows by this factor until the cells are few enough.
    cell_growth: float = 1.5
    # They are when their pairs are this share of the points' pairs. Fitted.
    coarse_pairs_share: float = 1 / 16
    # β is lowered for the cells, so that their side is at most this. From 1 to 4 the time is the same.
    widest_cell: float = 2.0
    # They are solved to this marginal error. Fitted.
    coarse_tol: float = 1e-4
    # They get at most this many steps.
    coarse_steps: int = 1000

    # Accuracy.
    # By default the gap is this share of the plan's cost, measured from the lowest entry.
    relative_accuracy: float = 1e-3
    # For an optimum at the lowest entry, it is this share of the range of the entries in use.
    accuracy_floor: float = 1e-9
    # It is at least the cost of moving this share of the mass to the next higher entry. Where the marginals force
    # zeros on the plan, float64 resolves little more.
    stray_mass: float = 1e-6
    # It is never below this share of the cost, which is the cost's rounding error.
    rounding_floor: float = 1e-13
    # One run reaches an accuracy of this share of the largest entry. A finer one needs stages.
    single_run_accuracy: float = 1e-8

    # The stages towards a fine accuracy.
    # The rows' and columns' minima are taken out if they are this many times the typical entry that is left.
    offset_ratio: int = 100
    # An entry this many times the cost found so far is forbidden, which narrows the range.
    huge_entry: float = 1e4
    # If such entries prove necessary, the limit is multiplied by this.
    widening: float = 1e3
    # A stage's aim allows for the cost to fall this many times from the last stage's.
    max_cost_fall: int = 100
    # A stage aims at this share of what is wanted, since the cost that the accuracy depends on still moves.
    aim_share: float = 0.9
    # If a batch's largest entry is more than this many times some member's typical one, each is solved alone.
    similar_members: int = 100


SETTINGS = TransportSettings()
