"""A quasi-Newton matrix in small dense blocks, each learnt from its own scenario's gradients."""

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.errors import InputError
from msplan.methods.twostage.filter_sqp.form import BlockForm, FormPoint

SKIP = 1e-6  # An update is skipped if its denominator is this small a share of what it could be.
NEGLIGIBLE = 1e-12
MOST_ENTRIES = 30_000_000


class HessianBlocks:
    """The slots that nonlinear terms tie together. Each of `by_size` is [block, slot].

    A scenario's block with no variable of its own is part of a first-stage block: `home` gives,
    for each slot, the slot that its gradient is added to.
    """

    def __init__(self, form: BlockForm) -> None:
        self.slot_columns = form.slot_columns
        self.home = np.arange(len(form.slot_columns))
        first = form.nodes[0]
        first_terms, found = [first.derivatives.curved_terms()], []
        for node, start in zip(form.nodes[1:], form.first_slots[1:], strict=False):
            slots = start + np.arange(node.columns.size).reshape(node.columns.shape)
            for members in _tied(node.derivatives.curved_terms()):
                if members.max() >= node.shared:
                    found.append(slots[:, members])
                    continue
                self.home[slots[:, members]] = columns = node.columns[0, members]
                parts = (np.ones(len(columns)), columns, [0, len(columns)])
                first_terms.append(sparse.csr_array(parts, (1, len(first.inputs))))
        found += [members[None] for members in _tied(sparse.vstack(first_terms, "csr"))]
        alike: dict[int, list[Ints]] = {}
        for slots in found:
            alike.setdefault(slots.shape[1], []).append(slots)
        self.by_size = list(map(np.vstack, alike.values()))
        if self.entries > MOST_ENTRIES:
            raise InputError(
                f"filter-sqp would hold {self.entries:,} numbers of curvature, and the limit is "
                f"{MOST_ENTRIES:,}: nonlinear terms tie up to {max(alike):,} variables together "
                "in each scenario. Use the method extensive or sampled-sqp, or fewer scenarios."
            )

    @property
    def entries(self) -> int:
        return sum(slots.size * slots.shape[1] for slots in self.by_size)


def _tied(terms: sparse.csr_array) -> list[Ints]:
    """The groups of columns that the rows connect."""
    from scipy.sparse.csgraph import connected_components

    used = np.unique(terms.indices)
    if not len(used):
        return []
    graph = sparse.block_array([[None, terms.T], [terms, None]])
    labels = connected_components(graph, directed=False)[1][used]
    order = np.argsort(labels, kind="stable")
    return np.split(used[order], np.flatnonzero(np.diff(labels[order])) + 1)


class BlockSr1:
    """Symmetric rank-one estimates of the Lagrangian's Hessian, from zero.

    One scenario's share is often indefinite where the whole is not, which BFGS cannot follow.
    """

    def __init__(self, blocks: HessianBlocks, saved: Floats | None = None) -> None:
        self._blocks = blocks
        self.entries = np.zeros(blocks.entries) if saved is None else saved.copy()
        self._matrices, first = [], 0
        for count, size in (slots.shape for slots in blocks.by_size):
            last = first + count * size * size
            self._matrices.append(self.entries[first:last].reshape(count, size, size))
            first = last

    def update(
        self, old: FormPoint, new: FormPoint, duals: Floats, cost_weight: float = 1.0
    ) -> None:
        blocks = self._blocks
        before, after = (cost_weight * at.slopes[0] - duals @ at.slopes[1] for at in (old, new))
        changes = np.bincount(blocks.home, after - before, len(after))
        sizes = cost_weight * np.abs(new.slopes[0]) + np.abs(duals) @ abs(new.slopes[1])
        rounding = 1e-13 * np.bincount(blocks.home, sizes, len(after))
        for slots, matrices in zip(blocks.by_size, self._matrices, strict=True):
            columns = blocks.slot_columns[slots]
            step, scale = (new.point - old.point)[columns], new.scale[columns]
            miss = changes[slots] - (matrices @ step[:, :, None])[:, :, 0]
            overlap = (miss * step).sum(axis=1)
            miss_size, step_size, noise = (
                np.linalg.norm(part, axis=1)
                for part in (miss * scale, step / scale, rounding[slots] * scale)
            )
            safe = (np.abs(overlap) > SKIP * miss_size * step_size) & (miss_size > noise)
            safe &= step_size > NEGLIGIBLE
            miss, overlap = miss[safe], overlap[safe]
            matrices[safe] += miss[:, :, None] * (miss / overlap[:, None])[:, None, :]

    def factors(self, scale: Floats) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`P` and `N`, such that the estimate is `P'P - N'N` in units of `scale`."""
        parts = {sign: [sparse.csr_array((0, len(scale)))] for sign in (1, -1)}
        for slots, matrices in zip(self._blocks.by_size, self._matrices, strict=True):
            columns = self._blocks.slot_columns[slots]
            units = scale[columns]
            values, vectors = np.linalg.eigh(matrices * units[:, :, None] * units[:, None, :])
            for sign, found in parts.items():
                floor = NEGLIGIBLE * np.abs(values).max(axis=1, keepdims=True)
                block, which = np.nonzero(sign * values > floor)
                rows = vectors[block, :, which] * np.sqrt(sign * values[block, which])[:, None]
                pointers = slots.shape[1] * np.arange(len(block) + 1)
                arrays = (rows.ravel(), columns[block].ravel(), pointers)
                found.append(sparse.csr_array(arrays, (len(block), len(scale))))
        return sparse.vstack(parts[1], "csr"), sparse.vstack(parts[-1], "csr")
