"""The numbers that tune the search for a cut. Work is counted in entries of the graph that are read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    # Annealing by single flips starts at this temperature, in units of a node's typical field √Σw². Spin glasses
    # freeze at 0.5, and near that the start would be forgotten.
    hot: float = 0.37
    # It cools in even steps to this one.
    cold: float = 0.1
    # This last share of the sweeps cools on geometrically, for weights far below the typical one.
    quench_share: float = 0.04

    # All replicas then start again from the best cut, this many times. They now differ from it in small clusters only,
    # each of which is kept if it gains. On Gset's large tori that halves what is missed.
    reheats: int = 5
    # They start at this temperature.
    warm: float = 0.27
    # Each reheat has this share of the sweeps.
    reheat_share: float = 0.05
    # Combining its replicas costs about this many more. If that would be most of its cost, there are no reheats.
    combining_sweeps: int = 50

    # A chain has at most this many flips. Four swap two rows of a permutation, and slack bits need more.
    longest_chain: int = 12
    # A chain ends where its best flip would lose more than this share of the kick, since that breaks a constraint anew.
    chain_climb: float = 0.5
    # This share of the chains start with two random flips. On knapsacks that gains a tenth of the optimum.
    second_kick_share: float = 0.3
    # The temperature is steered so that, at first, this share of the losing chains are kept.
    first_acceptance: float = 0.1
    # The share falls geometrically to this. At 0.02, colourings of 200 nodes end with half as many conflicts again.
    last_acceptance: float = 0.003
    # It falls in at least this many stages.
    acceptance_stages: int = 20
    # The steering moves the temperature by this, over the root of the wanted share, for each chain that is kept.
    steering: float = 0.02

    # Clusters grow along this many of each node's heaviest edges. Sorting all edges would cost more than a pass.
    cluster_edges: int = 4
    # The clusters get this share of the work of an annealing.
    cluster_share: float = 0.25
    # A pass over the clusters takes this much work for each entry. Fitted.
    cluster_entry_work: int = 5
    # It takes this much for each node, mostly to sort. Fitted.
    cluster_node_work: int = 150

    # Single flips and chains each get this share of the sweeps as a trial, and the better one gets them all.
    trial_share: float = 0.1
    # Apart from the main annealing, a sweep is at least this much work, which on small graphs mends most misses.
    least_sweep_work: int = 8000
    # A restart has this share of the sweeps. On Gaussian tori, many such runs miss a third as much as a few long ones.
    restart_share: float = 0.25
    # It starts from random sides at this temperature.
    restart_heat: float = 0.45
    # Setting one up and combining its replicas costs this much work on a small graph. Fitted.
    restart_work: int = 300_000

    # The clock is read after this much work, and ten times as often under a time limit.
    work_between_checks: int = 10**7
    # This much work takes a second, on a graph that is out of cache. Fitted.
    work_per_second: float = 3e8
    # The search aims to end at this share of a time limit, which leaves time to combine what it has found.
    time_share: float = 0.9


SETTINGS = SearchSettings()
