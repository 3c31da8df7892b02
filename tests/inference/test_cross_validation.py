"""Folds of whole groups."""

import numpy as np

from gpu_coda.inference.cross_validation import split_evenly


def test_even_folds_part_no_group_and_hold_out_each_record_once():
    groups = np.random.default_rng(0).permutation(
        np.repeat(10 * np.arange(12), [30, 20, 10, 10, 5, 5, 5, 1, 1, 1, 1, 1])
    )
    splits = split_evenly(groups, 3, seed=0)
    assert [len(split.held_out) for split in splits] == [30, 30, 30]
    assert sorted(np.concatenate([split.held_out for split in splits])) == list(range(90))
    assert not any(np.isin(groups[split.held_out], groups[split.fitted]).any() for split in splits)
    assert set(groups[splits[-1].held_out]) == {0}, "the fold with the fewest groups is last"


def test_the_first_fold_is_never_fitted_to_a_few_lone_records():
    splits = split_evenly(np.r_[np.zeros(100), 1, 2], 5, seed=0)
    assert [len(split.fitted) for split in splits] == [101, 101, 2]
