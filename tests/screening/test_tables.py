"""Tables that are wrong as a whole: mixed batches, repeats, run numbers and slips."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import warned

from mrmf import datasets, estimate

EXAMPLES = {"narrow": datasets.gaussian(4, 0.05), "wide": datasets.plume((8, 6))}
HI, LO = EXAMPLES["narrow"].draw((20, 600), 0)
CHANGES = {
    "units": lambda rows: rows / 100,
    "one unit": lambda rows: np.concatenate([rows[:, :1] + 273, rows[:, 1:]], axis=1),
    "order": lambda rows: rows[:, ::-1],
    "spread": lambda rows: 2 * rows - rows.mean(axis=0),
}


@pytest.mark.parametrize("example", EXAMPLES)
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("start", [20, 300])
def test_a_second_batch_that_differs(example, change, start):
    hi, lo = EXAMPLES[example].draw((20, 600), 0)
    lo[start:] = CHANGES[change](lo[start:])
    said = warned(hi, lo)[1][0]
    assert re.match("level 1 .*other units|level 1 .*same units, column order and spread", said)
    if found := re.search(r"changes at about row (\d+)", said):
        assert int(found[1]) == pytest.approx(start, abs=15)


def test_the_column_that_changed_is_named():
    lo = LO.copy()
    lo[20:, 2] *= 1000
    assert "changes at about row 20, most in column 2" in warned(HI, lo)[1][0]


def test_a_small_change_is_found_where_the_coupled_runs_end(rng):
    found = []
    for _ in range(20):
        hi, lo = EXAMPLES["narrow"].draw((20, 600), rng)
        lo[20:] *= 1.5
        found.append("changes at about row 20" in " ".join(warned(hi, lo)[1]))
    assert np.mean(found) >= 0.5


def test_swapped_columns_of_one_spread_show_in_the_correlations(rng):
    lo = rng.standard_normal((600, 6))
    lo[:, 1] = 0.9 * lo[:, 0] + 0.19**0.5 * lo[:, 1]
    lo[:, 3] = 0.5 * lo[:, 2] + 0.75**0.5 * lo[:, 3]
    lo[300:] = lo[300:, [2, 3, 0, 1, 4, 5]]
    assert "changes at about row" in warned(1.1 * lo[:20], lo)[1][0]


def test_repeats(rng):
    stuck = [np.repeat(rows[: len(rows) // 4], 4, axis=0) for rows in (HI, LO)]
    fine, coarse = warned(*stuck)[1]
    assert re.match("level 0 .* only 5 distinct runs in 20 rows", fine)
    assert re.match("level 1 .* only 150 distinct runs in 600 rows", coarse)
    assert "only 200 distinct" in warned(HI, np.tile(LO[:200], (3, 1)))[1][0]
    assert "only 10 distinct" in warned(rng.permutation(np.tile(HI[:10], (2, 1))))[1][0]


def test_independent_draws_from_a_short_list_may_repeat(rng):
    assert estimate(HI, np.vstack([LO[:20], LO[rng.integers(200, size=600)]])).converged
    counts = rng.poisson(2, 600)
    assert estimate(counts[:40] + rng.poisson(0.2, 40), counts).converged


@pytest.mark.parametrize("order", ["rising", "shuffled"])
def test_a_run_number_is_named(rng, order):
    ids = 1000 + 3 * np.arange(600) if order == "rising" else rng.permutation(600)
    hi, lo = (pd.DataFrame(rows).assign(run=ids[: len(rows)]) for rows in (HI, LO))
    assert any(re.match("level 1 .*column 'run'.*run number", text) for text in warned(hi, lo)[1])


@pytest.mark.parametrize("example", EXAMPLES)
@pytest.mark.parametrize("row", [0, 3, 14])
def test_a_slip_is_traced_to_its_row(example, row):
    hi, lo = EXAMPLES[example].draw((21, 600), 0)
    said = warned(np.delete(hi, row, axis=0), lo)[1][0]
    assert re.match(f"From about row {row} on.* 1 row further down.*from level 0 alone", said)
    said = warned(hi, np.delete(lo, [row, row + 1], axis=0))[1]
    found = re.match(r"From about row (\d+) on.* 2 rows further up.*from level 1 alone", said[0])
    assert row <= int(found[1]) <= row + 2


def test_dropping_nulls_from_a_frame_without_an_index_is_caught_and_the_cure_works():
    hi = HI.copy()
    hi[3, 0] = np.nan
    fine, coarse = pl.DataFrame(hi).fill_nan(None), pl.DataFrame(LO)
    assert "From about row 3 on" in warned(fine.drop_nulls(), coarse)[1][0]
    assert estimate(fine, coarse, nan_policy="omit").sizes == (19, 600)


def test_no_relation_warns_if_the_rows_are_enough_to_tell(rng):
    said = [" ".join(warned(HI, rng.permutation(LO))[1]) for _ in range(20)]
    assert np.mean(["level 1 shows no relation" in text for text in said]) >= 0.8
    assert not any("slipped" in text for text in said)
    assert "which chance could do" in estimate(HI[:7], rng.permutation(LO)).notes[0]


def test_a_weak_relation_in_many_outputs_is_not_called_none(rng):
    for _ in range(10):
        lo = rng.standard_normal((600, 30))
        assert warned(lo[:12] + 2 * rng.standard_normal((12, 30)), lo)[1] == []
