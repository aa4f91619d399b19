"""The inner loops of the incomplete factorisation H ≈ UᵀU, in numba.

U is lower triangular on H's own pattern. Row k lies at `starts[k]:starts[k + 1]`, and ends in its diagonal. Rows are
eliminated from the last to the first.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as unsigned

from sglmm._core.arrays import Floats, Ints, Mask
from sglmm._core.linalg.lanes import LANES, add_multiple
from sglmm._core.linalg.numeric import BATCH
from sglmm._core.linalg.symbolic import compiled


class Rows(NamedTuple):
    """`users[user_starts[j]:user_starts[j + 1]]` are the later rows with an entry in column j, which is at `places`."""

    starts: Ints
    columns: Ints
    user_starts: Ints
    users: Ints
    places: Ints


@compiled
def by_later_end(rows: Ints, cols: Ints, rank: Ints) -> tuple[Ints, Ints, Ints]:
    """A pattern renumbered by `rank`: its rows' starts, their columns, and each entry's old place."""
    starts = np.zeros(len(rank) + 1, np.int64)
    for entry in range(len(rows)):
        starts[max(rank[rows[entry]], rank[cols[entry]]) + 1] += 1
    starts = np.cumsum(starts)
    columns, sources, filled = np.empty(len(rows), np.int32), np.empty(len(rows), np.int64), starts.copy()
    for entry in range(len(rows)):
        one, other = rank[rows[entry]], rank[cols[entry]]
        place = filled[max(one, other)]
        columns[place], sources[place], filled[max(one, other)] = min(one, other), entry, place + 1
    return starts, columns, sources


@compiled
def sorted_rows(starts: Ints, columns: Ints, sources: Ints) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints]:
    """The members of `Rows`, and the `sources` in the new order. It transposes twice, which sorts in linear time."""
    size = len(starts) - 1
    user_starts = np.full(size + 1, -1)  # for the diagonal, which is no user
    for column in columns:
        user_starts[column + 1] += 1
    user_starts = np.cumsum(user_starts) + 1
    users, places = np.empty(len(columns) - size, np.int32), np.empty(len(columns) - size, np.int64)
    filled, new_sources = user_starts.copy(), np.empty_like(sources)
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            if column == row:
                new_sources[starts[row + 1] - 1] = sources[entry]
            else:
                users[filled[column]], places[filled[column]] = row, sources[entry]
                filled[column] += 1
    filled, new_columns = starts.copy(), np.empty_like(columns)
    for column in range(size):
        new_columns[starts[column + 1] - 1] = column
        for user in range(user_starts[column], user_starts[column + 1]):
            place = filled[users[user]]
            new_columns[place], new_sources[place], filled[users[user]] = column, places[user], place + 1
            places[user] = place
    return starts, new_columns, user_starts, users, places, new_sources


@compiled
def depth_first(starts: Ints, columns: Ints, visits: Ints) -> Ints:
    """An order in which each row still follows those in its columns, but which otherwise keeps to `visits`."""
    order, count = np.empty(len(visits), np.int64), 0
    stack, following = np.empty(len(visits), np.int64), starts[:-1].copy()
    is_met = np.zeros(len(visits), np.bool_)
    for root in visits:
        if is_met[root]:
            continue
        stack[0], depth, is_met[root] = root, 0, True
        while depth >= 0:
            row = stack[depth]
            if following[row] == starts[row + 1]:
                order[count], count, depth = row, count + 1, depth - 1
                continue
            other = columns[following[row]]
            following[row] += 1
            if not is_met[other]:
                depth += 1
                stack[depth], is_met[other] = other, True
    return order


@compiled
def factorise(rows: Rows, values: Floats) -> bool:
    """Overwrite the matrix with U. Returns whether every pivot was positive. See equation (10.14)."""
    starts, columns, user_starts, users, places = rows
    work = np.zeros(len(starts) - 1)  # what falls on it off the pattern is never read
    for row in range(len(work) - 1, -1, -1):
        for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
            work[unsigned(columns[entry])] = values[entry]
        for user in range(user_starts[row], user_starts[row + 1]):
            factor = values[places[user]]
            for entry in range(unsigned(starts[users[user]]), unsigned(places[user] + 1)):
                work[unsigned(columns[entry])] -= factor * values[entry]
        if not work[row] > 0:
            return False
        inverse_root = 1 / np.sqrt(work[row])
        for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
            values[entry] = work[unsigned(columns[entry])] * inverse_root
    return True


@compiled
def invert(rows: Rows, values: Floats) -> Floats:
    """Takahashi's recursion with zeros off the pattern, which gives the exact derivative of log|UᵀU|."""
    starts, columns, user_starts, users, places = rows
    inverse, work = np.zeros(len(values)), np.zeros(len(starts) - 1)
    for row in range(len(work)):
        last = unsigned(starts[row + 1] - 1)
        inverse_root, total = 1 / values[last], 0.0
        for entry in range(unsigned(starts[row]), last):
            total += inverse[entry] * values[entry]
            inverse[entry] *= -inverse_root
            work[unsigned(columns[entry])] = inverse[entry]
        inverse[last] = (1 + total) * inverse_root**2
        # The later rows gather their sums over this one's entries.
        for user in range(user_starts[row], user_starts[row + 1]):
            place = unsigned(places[user])
            factor, total = values[place], 0.0
            for entry in range(unsigned(starts[users[user]]), place):
                known = work[unsigned(columns[entry])]
                inverse[entry] += known * factor
                total += known * values[entry]
            inverse[place] += total + inverse[last] * factor
        for entry in range(unsigned(starts[row]), last):
            work[unsigned(columns[entry])] = 0.0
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
