"""The inner loops of the nearest-neighbour process, in numba.

A clique is a row of site numbers that ends in the site to be predicted. A short one begins with -1s. Its `slots` say
where the lower triangle of its correlation matrix lies, row by row, in a vector of values for pairs of sites.
"""

import numpy as np
from numpy import uint64 as unsigned

from sglmm._core.arrays import Floats, Ints
from sglmm._core.linalg.symbolic import compiled

_LANES = 32  # cliques that are factorised side by side, so that the innermost loops are vector instructions
_LEAF = 16  # points; a longer run is searched more quickly by halves


@compiled
def _tree(points: Floats) -> tuple[Ints, Floats, Floats]:
    """The run of points and the bounding box of each node of a binary tree. Node k has children 2k and 2k + 1."""
    leaves = 1
    while leaves * _LEAF < len(points):
        leaves *= 2
    runs = np.zeros((2 * leaves, 2), np.int64)
    runs[1, 1] = len(points)
    for node in range(1, leaves):
        middle = (runs[node, 0] + runs[node, 1]) // 2
        runs[2 * node, 0], runs[2 * node, 1] = runs[node, 0], middle
        runs[2 * node + 1, 0], runs[2 * node + 1, 1] = middle, runs[node, 1]
    low, high = np.full((2 * leaves, points.shape[1]), np.inf), np.full((2 * leaves, points.shape[1]), -np.inf)
    for node in range(2 * leaves - 1, 0, -1):
        for axis in range(points.shape[1]):
            if node < leaves:
                low[node, axis] = min(low[2 * node, axis], low[2 * node + 1, axis])
                high[node, axis] = max(high[2 * node, axis], high[2 * node + 1, axis])
                continue
            for point in range(runs[node, 0], runs[node, 1]):
                low[node, axis] = min(low[node, axis], points[point, axis])
                high[node, axis] = max(high[node, axis], points[point, axis])
    return runs, low, high


@compiled
def farthest_first(points: Floats, first: int) -> tuple[Ints, Floats]:
    """The order in which each point is the farthest from all before it, and those distances.

    It is quick if each half of the points, and each half of those, lies together, as in a k-d tree.
    """
    runs, low, high = _tree(points)
    leaves, (count, dimensions) = len(runs) // 2, points.shape
    order, spacing = np.empty(count, np.int64), np.empty(count)
    # Squared distances from the chosen points, and under each node the widest of them and the point that has it.
    gap, widest, holder = np.full(count, np.inf), np.full(len(runs), np.inf), np.full(len(runs), first)
    reached = np.ones(len(runs), np.int64)
    for rank in range(count):
        chosen = order[rank] = holder[1]
        spacing[rank], gap[chosen] = np.sqrt(gap[chosen]), -1.0
        done, found = 0, 1
        while done < found:
            node = reached[done]
            done += 1
            for child in range(2 * node, 2 * node + 2 if node < leaves else 0):
                squared = 0.0
                for axis in range(dimensions):
                    at = points[chosen, axis]
                    squared += max(low[child, axis] - at, at - high[child, axis], 0.0) ** 2
                if squared <= widest[child]:
                    reached[found] = child
                    found += 1
        for index in range(found - 1, -1, -1):
            node = reached[index]
            if node < leaves:
                child = 2 * node if widest[2 * node] >= widest[2 * node + 1] else 2 * node + 1
                widest[node], holder[node] = widest[child], holder[child]
                continue
            widest[node] = -1.0
            for point in range(runs[node, 0], runs[node, 1]):
                squared = 0.0
                for axis in range(dimensions):
                    squared += (points[point, axis] - points[chosen, axis]) ** 2
                gap[point] = min(gap[point], squared)
                if gap[point] > widest[node]:
                    widest[node], holder[node] = gap[point], point
    return order, spacing


@compiled
def _places_by_site(cliques: Ints) -> tuple[Ints, Ints]:
    """`places[starts[i]:starts[i + 1]]` are where site i is in the flattened cliques."""
    flat, starts = cliques.ravel(), np.zeros(len(cliques) + 1, np.int64)
    for site in flat:
        starts[site + 1] += site >= 0
    starts = np.cumsum(starts)
    places, filled = np.empty(starts[-1], np.int64), starts.copy()
    for place, site in enumerate(flat):
        if site >= 0:
            places[filled[site]] = place
            filled[site] += 1
    return starts, places


@compiled
def pair_slots(cliques: Ints, slots: Ints) -> tuple[Ints, Ints]:
    """Numbers the pairs of sites that share a clique, from 2 and by their later site, and fills in `slots`.

    Returns the number of pairs up to the end of each site's, of which the last is with itself, and their earlier sites.
    """
    (starts, places), (sites, width) = _places_by_site(cliques), cliques.shape
    number, ends = np.zeros(sites, np.int64), np.empty(sites, np.int64)
    columns, count = np.empty(4 * cliques.size, np.int64), 0
    for site in range(sites):
        if count + site >= len(columns):
            columns = np.concatenate((columns, np.empty(len(columns), np.int64)))
        first = count
        for place in places[starts[site] : starts[site + 1]]:
            clique, own = place // width, place % width
            for position in range(width):
                other = cliques[clique, position]
                if 0 <= other < site:
                    if number[other] < first + 2:
                        number[other], columns[count] = count + 2, other
                        count += 1
                    row, column = max(own, position), min(own, position)
                    slots[clique, row * (row + 1) // 2 + column] = number[other]
        for place in places[starts[site] : starts[site + 1]]:
            own = place % width
            slots[place // width, own * (own + 3) // 2] = count + 2
        columns[count], count = site, count + 1
        ends[site] = count
    return ends, columns[:count]


@compiled
def _factorise(lower: Floats, width: int, rest: Floats) -> None:
    """Overwrites each lane's matrix with L, whose diagonal then holds the reciprocals of the pivots."""
    for row in range(width):
        here = row * (row + 1) // 2
        for column in range(row + 1):
            there = column * (column + 1) // 2
            for lane in range(_LANES):
                rest[lane] = lower[unsigned(here + column), lane]
            # Four terms at a time, since a loop this short spends most of its time in starting.
            for k in range(0, column - 3, 4):
                for lane in range(_LANES):
                    total = 0.0
                    for step in range(4):
                        total += lower[unsigned(here + k + step), lane] * lower[unsigned(there + k + step), lane]
                    rest[lane] -= total
            for k in range(column - column % 4, column):
                for lane in range(_LANES):
                    rest[lane] -= lower[unsigned(here + k), lane] * lower[unsigned(there + k), lane]
            if column < row:
                for lane in range(_LANES):
                    lower[unsigned(here + column), lane] = rest[lane] * lower[unsigned(there + column), lane]
            else:
                for lane in range(_LANES):
                    lower[unsigned(here + row), lane] = 1 / np.sqrt(rest[lane])


@compiled
def _divide(lower: Floats, vectors: Floats, rest: Floats) -> None:
    """Overwrites each lane's b with L⁻¹b."""
    for row in range(len(vectors)):
        here = row * (row + 1) // 2
        for lane in range(_LANES):
            rest[lane] = vectors[row, lane]
        for column in range(row):
            for lane in range(_LANES):
                rest[lane] -= lower[unsigned(here + column), lane] * vectors[column, lane]
        for lane in range(_LANES):
            vectors[row, lane] = rest[lane] * lower[unsigned(here + row), lane]


@compiled
def _divide_by_transpose(lower: Floats, vectors: Floats, rest: Floats, results: Floats) -> None:
    """Fills each row of `results` with a lane's L⁻ᵀb, and spoils b."""
    for row in range(len(vectors) - 1, -1, -1):
        here = row * (row + 1) // 2
        for lane in range(_LANES):
            rest[lane] = vectors[unsigned(row), lane] * lower[unsigned(here + row), lane]
        for column in range(row):
            for lane in range(_LANES):
                vectors[column, lane] -= lower[unsigned(here + column), lane] * rest[lane]
        for lane in range(len(results)):
            results[lane, row] = rest[lane]


@compiled
def _times(entries: Floats, slots: Ints, vector: Floats, result: Floats) -> None:
    """Fills `result` with a clique's matrix times the vector."""
    start = 0
    for row in range(len(vector)):
        own, total = vector[row], entries[unsigned(slots[start + row])] * vector[row]
        for column in range(row):
            entry = entries[unsigned(slots[unsigned(start + column)])]
            total += entry * vector[column]
            result[column] += entry * own
        result[row], start = total, start + row + 1


@compiled
def regress(correlations: Floats, slots: Ints, first: int, roots: Floats) -> None:
    """Fills rows of `roots[0]`, from the `first`, with the last row of L⁻¹, where LLᵀ is a clique's correlation matrix.

    That is (−b, 1)/d, if the last site's regression on the others has the weights b and the residual sd d. Later rows
    of `correlations` are slopes of the first, and give those of the roots. See equations (10.10) and (10.12).
    """
    width, values = roots.shape[2], correlations[0]
    lower, solved = np.empty((slots.shape[1], _LANES)), np.empty((width, _LANES))
    rest, pushed = np.empty(_LANES), np.empty(width)
    for start in range(0, len(slots), _LANES):
        count, at = min(_LANES, len(slots) - start), first + start
        for lane in range(_LANES):
            clique = start + min(lane, count - 1)
            for entry in range(slots.shape[1]):
                lower[entry, lane] = values[unsigned(slots[clique, entry])]
        _factorise(lower, width, rest)
        for row in range(width):
            for lane in range(_LANES):
                solved[row, lane] = 1.0 if row == width - 1 else 0.0
        _divide_by_transpose(lower, solved, rest, roots[0, at : at + count])
        for slope in range(1, len(roots)):
            for lane in range(count):
                _times(correlations[slope], slots[start + lane], roots[0, at + lane], pushed)
                for row in range(width):
                    solved[row, lane] = -pushed[row]
            _divide(lower, solved, rest)
            for lane in range(_LANES):
                solved[width - 1, lane] /= 2
            _divide_by_transpose(lower, solved, rest, roots[slope, at : at + count])


@compiled
def add_products(left: Floats, right: Floats, slots: Ints, total: Floats) -> None:
    """Adds (lrᵀ + rlᵀ)/2 at each clique's slots, for its rows l and r."""
    for clique in range(len(slots)):
        entry = 0
        for row in range(left.shape[1]):
            one, other = 0.5 * left[clique, row], 0.5 * right[clique, row]
            for column in range(row + 1):
                slot = unsigned(slots[clique, unsigned(entry + column)])
                total[slot] += one * right[clique, column] + other * left[clique, column]
            entry += row + 1


@compiled
def substitute(cliques: Ints, roots: Floats, order: Ints, values: Floats) -> None:
    """Overwrites z with U⁻¹z, where U has the `roots` at the `cliques` and is triangular in this order of them."""
    for clique in order:
        rest = values[cliques[clique, -1]]
        for position in range(cliques.shape[1] - 1):
            rest -= roots[clique, position] * values[cliques[clique, position]]
        values[cliques[clique, -1]] = rest / roots[clique, -1]
