"""The inner loops of the incomplete factorisation H ≈ UᵀU, in numba.

U is lower triangular on H's own pattern. Row k lies at `starts[k]:starts[k + 1]`, and ends in its diagonal. Rows are
eliminated from the last to the first, a band of them side by side.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy import uint64 as unsigned

from sglmm._core.arrays import Floats, Ints, Mask
from sglmm._core.linalg.lanes import LANES, dot, load, plus_multiple, prefetch, store
from sglmm._core.linalg.numeric import BATCH
from sglmm._core.linalg.symbolic import compiled

BAND = 4  # rows. Neighbouring ones have many users in common, and those of several fields at one site have all.
_AHEAD, _LINE = 4, 8  # users whose rows are fetched in advance, and values in a line of the cache
_ZEROS = 1  # the row of `lanes` that stays zero
inlined = njit(inline="always")


class Rows(NamedTuple):
    """A band's users are the later rows with entries in its columns. They are numbered from its `user_starts`.

    A user's row begins at `firsts`, and its last entry in the band is at `lasts`.
    """

    starts: Ints
    columns: Ints
    user_starts: Ints
    firsts: Ints
    lasts: Ints


@compiled
def by_later_end(rows: Ints, cols: Ints, rank: Ints) -> tuple[Ints, Ints, Ints]:
    """A pattern renumbered by `rank`: its rows' starts, their sorted columns, and each entry's old place."""
    by_row, by_column = np.zeros(len(rank) + 1, np.int64), np.zeros(len(rank) + 1, np.int64)
    for entry in range(len(rows)):
        one, other = rank[rows[entry]], rank[cols[entry]]
        by_row[max(one, other) + 1] += 1
        by_column[min(one, other) + 1] += 1
    starts, filled = np.cumsum(by_row), np.cumsum(by_column)
    # Going by way of the columns sorts each row, in linear time.
    later, moved = np.empty(len(rows), np.int32), np.empty(len(rows), np.int64)
    for entry in range(len(rows)):
        one, other = rank[rows[entry]], rank[cols[entry]]
        place = filled[min(one, other)]
        later[place], moved[place], filled[min(one, other)] = max(one, other), entry, place + 1
    columns, sources, places = np.empty_like(later), np.empty_like(moved), starts.copy()
    for column in range(len(rank)):
        for entry in range(filled[column] - by_column[column + 1], filled[column]):
            place = places[later[entry]]
            columns[place], sources[place], places[later[entry]] = column, moved[entry], place + 1
    return starts, columns, sources


@compiled
def band_users(starts: Ints, columns: Ints) -> tuple[Ints, Ints, Ints]:
    """The other members of `Rows`."""
    size = len(starts) - 1
    counts = np.zeros((size - 1) // BAND + 2, np.int64)
    for row in range(size):
        for entry in range(starts[row], starts[row + 1] - 1):
            counts[columns[entry] // BAND + 1] += columns[entry] // BAND < columns[entry + 1] // BAND
    user_starts = np.cumsum(counts)
    firsts, lasts, filled = np.empty(counts.sum(), np.int64), np.empty(counts.sum(), np.int64), user_starts.copy()
    for row in range(size):
        for entry in range(starts[row], starts[row + 1] - 1):
            band = columns[entry] // BAND
            if band < columns[entry + 1] // BAND:
                firsts[filled[band]], lasts[filled[band]] = starts[row], entry
                filled[band] += 1
    return user_starts, firsts, lasts


@compiled
def depth_first(starts: Ints, columns: Ints) -> Ints:
    """An order in which each row still follows those in its columns, and the last of them as closely as it can."""
    size, count = len(starts) - 1, 0
    order, stack, left = np.empty(size, np.int64), np.empty(size, np.int64), starts[1:] - 1
    is_met = np.zeros(size, np.bool_)
    for root in range(size - 1, -1, -1):
        if is_met[root]:
            continue
        stack[0], depth, is_met[root] = root, 0, True
        while depth >= 0:
            row = stack[depth]
            if left[row] == starts[row]:
                order[count], count, depth = row, count + 1, depth - 1
                continue
            left[row] -= 1
            other = columns[left[row]]
            if not is_met[other]:
                depth += 1
                stack[depth], is_met[other] = other, True
    return order


@inlined
def _in_band(columns: Ints, values: Floats, start: int, last: int, first_row: int, lanes: Floats) -> int:
    """Lays a row's entries in a band's columns on `lanes[0]`. They end at `last`. Returns where they begin."""
    store(lanes, 0, load(lanes, _ZEROS, BAND))
    while last >= start and columns[unsigned(last)] >= first_row:
        lanes[0, unsigned(columns[unsigned(last)] - first_row)] = values[unsigned(last)]
        last -= 1
    return last + 1


@inlined
def _subtract(
    columns: Ints, values: Floats, start: int, last: int, first_row: int, work: Floats, lanes: Floats
) -> None:
    """Takes a finished row's outer product from a band's rows."""
    _in_band(columns, values, start, last, first_row, lanes)
    factors = load(lanes, 0, BAND)
    for entry in range(unsigned(start), unsigned(last + 1)):
        column = columns[entry]
        store(work, column, plus_multiple(load(work, column, BAND), -values[entry], factors))


@compiled
def factorise(rows: Rows, values: Floats) -> bool:
    """Overwrite the matrix with U. Returns whether every pivot was positive. See equation (10.14)."""
    starts, columns, user_starts, firsts, lasts = rows
    work, lanes = np.zeros((len(starts) - 1, BAND)), np.zeros((2, BAND))  # what falls off the pattern is never read
    for band in range(len(user_starts) - 2, -1, -1):
        first, end = band * BAND, min((band + 1) * BAND, len(work))
        for row in range(first, end):
            for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
                work[unsigned(columns[entry]), unsigned(row - first)] = values[entry]
        for user in range(user_starts[band + 1] - 1, user_starts[band] - 1, -1):
            ahead = max(user - _AHEAD, 0)
            for entry in range(firsts[ahead], lasts[ahead] + _LINE, _LINE):
                prefetch(values, entry)
                prefetch(columns, entry)
            _subtract(columns, values, firsts[user], lasts[user], first, work, lanes)
        for row in range(end - 1, first - 1, -1):
            if not work[row, row - first] > 0:
                return False
            inverse_root, last = 1 / np.sqrt(work[row, row - first]), starts[row + 1] - 1
            for entry in range(unsigned(starts[row]), unsigned(last + 1)):
                values[entry] = work[unsigned(columns[entry]), unsigned(row - first)] * inverse_root
            if last > starts[row] and columns[last - 1] >= first:
                _subtract(columns, values, starts[row], last - 1, first, work, lanes)
    return True


@inlined
def _gather(
    columns: Ints, values: Floats, start: int, last: int, first_row: int, work: Floats, lanes: Floats, sums: Floats
) -> None:
    """Adds to a later row's `sums` the terms that have a band's entries of the inverse, which are in `work`."""
    middle = _in_band(columns, values, start, last, first_row, lanes)
    factors, totals = load(lanes, 0, BAND), load(lanes, _ZEROS, BAND)
    for entry in range(unsigned(start), unsigned(middle)):
        known = load(work, columns[entry], BAND)
        sums[entry] += dot(known, factors)
        totals = plus_multiple(totals, values[entry], known)
    for entry in range(unsigned(middle), unsigned(last + 1)):
        totals = plus_multiple(totals, values[entry], load(work, columns[entry], BAND))
    store(lanes, 0, totals)
    for entry in range(unsigned(middle), unsigned(last + 1)):
        sums[entry] += lanes[0, unsigned(columns[entry] - first_row)]


@compiled
def invert(rows: Rows, values: Floats) -> Floats:
    """Takahashi's recursion with zeros off the pattern, which gives the exact derivative of log|UᵀU|."""
    starts, columns, user_starts, firsts, lasts = rows
    inverse, work, lanes = np.zeros(len(values)), np.zeros((len(starts) - 1, BAND)), np.zeros((2, BAND))
    for band in range(len(user_starts) - 1):
        first, end = band * BAND, min((band + 1) * BAND, len(work))
        for row in range(first, end):
            last, lane = starts[row + 1] - 1, unsigned(row - first)
            if last > starts[row] and columns[last - 1] >= first:
                _gather(columns, values, starts[row], last - 1, first, work, lanes, inverse)
            inverse_root, total = 1 / values[last], 0.0
            for entry in range(unsigned(starts[row]), unsigned(last)):
                total += inverse[entry] * values[entry]
                inverse[entry] *= -inverse_root
                work[unsigned(columns[entry]), lane] = inverse[entry]
            work[row, lane] = inverse[last] = (1 + total) * inverse_root**2
            for earlier in range(first, row):
                work[row, earlier - first] = work[earlier, lane]
        for user in range(user_starts[band], user_starts[band + 1]):
            ahead = min(user + _AHEAD, len(firsts) - 1)
            for entry in range(firsts[ahead], lasts[ahead] + _LINE, _LINE):
                prefetch(values, entry)
                prefetch(columns, entry)
                prefetch(inverse, entry)
            _gather(columns, values, firsts[user], lasts[user], first, work, lanes, inverse)
        for entry in range(unsigned(starts[first]), unsigned(starts[end])):
            store(work, columns[entry], load(lanes, _ZEROS, BAND))
    return inverse


@compiled
def divide_by_transpose(rows: Rows, values: Floats, vector: Floats) -> None:
    """Overwrite b with U⁻ᵀb. Entries are read backward, as rows are, so that the processor can fetch them ahead."""
    starts, columns = rows.starts, rows.columns
    for row in range(len(vector) - 1, -1, -1):
        last = starts[row + 1] - 1
        solved = vector[row] = vector[row] / values[last]
        for entry in range(last - 1, starts[row] - 1, -1):
            vector[unsigned(columns[unsigned(entry)])] -= values[unsigned(entry)] * solved


@compiled
def divide(rows: Rows, values: Floats, vector: Floats) -> None:
    """Overwrite b with U⁻¹b."""
    for row in range(len(vector)):
        last, rest = unsigned(rows.starts[row + 1] - 1), vector[row]
        for entry in range(unsigned(rows.starts[row]), last):
            rest -= values[entry] * vector[unsigned(rows.columns[entry])]
        vector[row] = rest / values[last]


@inlined
def add_multiple(target: Floats, row: int, factor: float, source: Floats, other: int) -> None:
    store(target, row, plus_multiple(load(target, row, LANES), factor, load(source, other, LANES)))


@compiled
def divide_many_by_transpose(rows: Rows, values: Floats, vectors: Floats) -> None:
    assert vectors.shape[1] == LANES
    starts, columns = rows.starts, rows.columns
    for row in range(len(vectors) - 1, -1, -1):
        last = starts[row + 1] - 1
        for k in range(LANES):
            vectors[row, k] /= values[last]
        for entry in range(last - 1, starts[row] - 1, -1):
            add_multiple(vectors, columns[unsigned(entry)], -values[unsigned(entry)], vectors, row)


@compiled
def divide_many(rows: Rows, values: Floats, vectors: Floats) -> None:
    assert vectors.shape[1] == LANES
    starts, columns = rows.starts, rows.columns
    for row in range(len(vectors)):
        last = unsigned(starts[row + 1] - 1)
        for entry in range(unsigned(starts[row]), last):
            add_multiple(vectors, row, -values[entry], vectors, columns[entry])
        for k in range(LANES):
            vectors[row, k] /= values[last]


@compiled
def times_many(values: Floats, ends: Ints, columns: Ints, vectors: Floats) -> Floats:
    """`loops.symmetric_dot` on each column."""
    assert vectors.shape[1] == LANES
    result, start = np.zeros_like(vectors), 0
    for row in range(len(ends)):
        add_multiple(result, row, values[ends[row]], vectors, row)
        for entry in range(unsigned(start), unsigned(ends[row])):
            add_multiple(result, row, values[entry], vectors, columns[entry])
            add_multiple(result, columns[entry], values[entry], vectors, row)
        start = ends[row] + 1
    return result


@compiled
def conjugate_step(state: tuple[Floats, Floats, Floats], image: Floats, squared: Floats, is_open: Mask) -> bool:
    """One step of conjugate gradients in each open column. Returns whether the matrix was positive definite there.

    `state` is the solution, the residual and the direction, and `squared` the residual's squared length.
    """
    (solution, residual, direction), (size, width) = state, image.shape
    sums, factors = np.zeros(width), np.zeros(width)
    for row in range(size):
        for k in range(width):
            sums[k] += direction[row, k] * image[row, k]
    for k in range(width):
        if is_open[k] and not sums[k] > 0:
            return False
        factors[k], sums[k] = squared[k] / sums[k] if is_open[k] else 0.0, 0.0
    for row in range(size):
        for k in range(width):
            solution[row, k] += factors[k] * direction[row, k]
            residual[row, k] -= factors[k] * image[row, k]
            sums[k] += residual[row, k] ** 2
    for k in range(width):
        factors[k], squared[k] = sums[k] / squared[k] if is_open[k] else 0.0, sums[k]
    for row in range(size):
        for k in range(width):
            direction[row, k] = residual[row, k] + factors[k] * direction[row, k]
    return True


@compiled
def _eliminate(rows: Rows, values: Floats, row: int, vectors: Floats, solved: Floats) -> None:
    last = unsigned(rows.starts[row + 1] - 1)
    for k in range(len(solved)):
        solved[k] = vectors[row, k] / values[last]
    for entry in range(unsigned(rows.starts[row]), last):
        column, value = unsigned(rows.columns[entry]), values[entry]
        for k in range(len(solved)):
            vectors[column, k] -= value * solved[k]


@compiled
def inverse_forms(rows: Rows, values: Floats, given: Any) -> Floats:
    """|U⁻ᵀb|² for each row b of a sparse matrix. Only the rows that it reaches take part, which neighbours share."""
    (starts, columns, entries), size = given, len(rows.starts) - 1
    forms, vectors, solved = np.zeros(len(starts) - 1 + BATCH), np.zeros((size, BATCH)), np.empty(BATCH)
    is_reached: Mask = np.zeros(size, np.bool_)
    for first in range(0, len(starts) - 1, BATCH):
        for k in range(first, min(first + BATCH, len(starts) - 1)):
            for entry in range(starts[k], starts[k + 1]):
                vectors[columns[entry], k - first] += entries[entry]
                is_reached[columns[entry]] = True
        for row in range(size - 1, -1, -1):
            if is_reached[row]:
                _eliminate(rows, values, row, vectors, solved)
                for entry in range(rows.starts[row], rows.starts[row + 1]):
                    is_reached[rows.columns[entry]] = True
                is_reached[row] = False
                for k in range(BATCH):
                    forms[unsigned(first + k)] += solved[k] ** 2
                    vectors[row, k] = 0.0
    return forms[: len(starts) - 1]
