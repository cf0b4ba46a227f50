import itertools

import numpy as np
import pytest
from instances import fits_of, partial_views

import torchsdp as ts
from torchsdp.permsync import solve, tracks

SAME = [[point, point] for point in range(5)]


def two_scenes(images, across):
    matches = {
        (i, j): SAME if i // images == j // images else across for i, j in itertools.combinations(range(2 * images), 2)
    }
    return {pair: found for pair, found in matches.items() if found is not None} | {(0, images): SAME}


@pytest.mark.parametrize("images", [3, 8, 30])
@pytest.mark.parametrize("relaxation", ["strong", "weak"])
def test_one_false_pair_cannot_join_scenes_whose_other_pairs_are_empty(images, relaxation):
    result = ts.synchronize(two_scenes(images, []), [5] * 2 * images, relaxation=relaxation)
    assert result.registry_size == 10 and not len(result.matches(0, images)) and len(result.matches(0, 1)) == 5


def test_pairs_that_are_left_out_are_no_evidence():
    assert ts.synchronize(two_scenes(8, None), [5] * 16).registry_size == 5


def test_a_weak_match_that_nothing_contradicts_is_kept():
    matches = {pair: ([[0, 0], [1, 1]], [1.0, 1e-3]) for pair in itertools.combinations(range(4), 2)}
    assert ts.synchronize(matches, [2] * 4).registry_size == 2


def test_results_on_noisy_partial_views_rarely_fit_worse_than_the_planted_labels():
    is_worse = []
    for noise, seed in itertools.product(("pairs", "matches"), range(2000, 2050)):
        matches, planted = partial_views(noise, seed)
        sizes = [len(labels) for labels in planted]
        found = np.split(ts.synchronize(matches, sizes).labels.numpy(), np.cumsum(sizes)[:-1])
        is_worse.append(np.less(fits_of(matches, found), fits_of(matches, planted)))
    assert (np.mean(is_worse, axis=0) < 0.05).all()


@pytest.mark.parametrize("looks", [0, 1, 3, 10, 40])
def test_recovery_can_end_at_any_look_at_the_clock(monkeypatch, looks):
    recover, calls = solve.labels_from_gibbs, itertools.count()
    monkeypatch.setattr(tracks, "_LOOKUPS", 0)
    monkeypatch.setattr(solve, "labels_from_gibbs", lambda *given: recover(*given[:2], lambda: next(calls) >= looks))
    result = ts.synchronize(*ts.sync_instance(40, 8, corruption=0.6)[:2])
    assert looks < next(calls) < looks + 15 and all(
        len(set(labels)) == 8 for labels in result.labels.view(40, 8).tolist()
    )
