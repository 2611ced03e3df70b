"""The containers of the sparse kernel. One that is full drops what it is given, and says so."""

from msplan.solvers.compiled.jit.memory import ShortIndices
from msplan.solvers.compiled.jit.simd import compiled, inlined
from msplan.solvers.compiled.sparse_simplex.workspace import Buckets, Lists, Triplets

SPARE = 4  # Entries that a list can take before it first has to move.


@inlined
def open_list(lists: Lists, i: int, room: int) -> None:
    """Starts list `i` afresh, after all the others."""
    if lists.used + room > lists.room:
        lists.overflowed, room = 1, 0
    lists.start[i] = lists.end[i] = lists.used
    lists.nearby[i] = 0
    lists.used += room
    lists.limit[i] = lists.used


@inlined
def append(lists: Lists, i: int, index: int, value: float) -> None:
    if lists.end[i] < lists.limit[i] or _move(lists, i):
        k = lists.end[i]
        lists.index[k], lists.value[k], lists.end[i] = index, value, k + 1


@compiled
def _move(lists: Lists, i: int) -> bool:
    start, length, to = lists.start[i], lists.end[i] - lists.start[i], lists.used
    if to + 2 * length + SPARE > lists.room:
        lists.overflowed = 1
        return False
    lists.used += 2 * length + SPARE
    for k in range(length):
        lists.index[to + k], lists.value[to + k] = lists.index[start + k], lists.value[start + k]
    lists.start[i], lists.end[i], lists.limit[i] = to, to + length, lists.used
    return True


@inlined
def remove(lists: Lists, i: int, index: int) -> float:
    """Returns the entry's value, or 0 if there is none."""
    last = lists.end[i] - 1
    for k in range(lists.start[i], last + 1):
        if lists.index[k] == index:
            value = lists.value[k]
            lists.index[k], lists.value[k], lists.end[i] = (
                lists.index[last],
                lists.value[last],
                last,
            )
            return value
    return 0.0


@inlined
def record(triplets: Triplets, row: int, column: int, value: float) -> None:
    k = min(triplets.count, triplets.room - 1)
    triplets.row[k], triplets.column[k], triplets.value[k] = row, column, value
    triplets.count = k + 1


@compiled
def fill(
    lists: Lists, size: int, triplets: Triplets, owner: ShortIndices, other: ShortIndices
) -> None:
    """Sorts triplets into `size` lists. `owner` and `other` are their rows and their columns."""
    start, end, index, value = lists.start, lists.end, lists.index, lists.value
    for i in range(size):
        end[i] = lists.nearby[i] = 0
    for k in range(triplets.count):
        end[owner[k]] += 1
    used = 0
    for i in range(size):
        start[i] = used
        used += end[i]
        end[i], lists.limit[i] = start[i], used
    for k in range(triplets.count):
        at = end[owner[k]]
        index[at], value[at], end[owner[k]] = other[k], triplets.value[k], at + 1
        note_if_nearby(lists, owner[k], index[at])
    lists.used, lists.overflowed = used, 0


@inlined
def note_if_nearby(lists: Lists, i: int, index: int) -> None:
    lists.nearby[i] |= (i ^ index < 64) << (index & 63)


@compiled
def empty_buckets(buckets: Buckets, largest: int) -> None:
    for head in range(buckets.heads, buckets.heads + largest + 1):
        buckets.next[head] = buckets.previous[head] = head


@inlined
def link(buckets: Buckets, i: int, count: int) -> None:
    head = buckets.heads + count
    first = buckets.next[head]
    buckets.next[i], buckets.previous[i], buckets.count[i] = first, head, count
    buckets.previous[first] = buckets.next[head] = i


@inlined
def unlink(buckets: Buckets, i: int) -> None:
    before, after = buckets.previous[i], buckets.next[i]
    buckets.next[before], buckets.previous[after] = after, before
