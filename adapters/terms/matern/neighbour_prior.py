"""The density of the nearest-neighbour process and its slopes, for NUTS."""

from dataclasses import replace

import numpy as np

from sglmm._core.arrays import Floats
from sglmm._core.interpolation import Tabulated
from sglmm.adapters.contract.block import Values
from sglmm.adapters.terms.matern.vecchia import Neighboured
from sglmm.catalogue.fields.kernel import Kernel

_SPACING, _POINTS = 0.1, 6  # of a table in the log range, which then errs by under a millionth
_NODES_KEPT = 100


class NeighbourPrior:
    """See `SpatialPrior`. Where the range is the kernel's only free parameter, the regressions come from a table."""

    def __init__(self, block: Neighboured, start: Values) -> None:
        self._block, self._conditionals, self._start = block, block.conditionals, block.kernel(start)
        self._cliques, self.roughness = block.conditionals.cliques, self._start.nu
        self._table = Tabulated(self._at_log_range, _SPACING, _POINTS, _NODES_KEPT)

    def _at_log_range(self, step: float) -> Floats:
        kernel = replace(self._start, range=self._start.range * np.exp(step))
        return self._cliques.roots(kernel, self._conditionals.floor)[0]

    def _with_slopes(self, kernel: Kernel) -> tuple[Floats, dict[str, Floats]]:
        if (names := self._conditionals.names) == ("range",):
            nodes, *weights = self._table.stencil(np.log(kernel.range / self._start.range))
            roots, *slopes = np.tensordot(weights, [self._table.node(node) for node in nodes], 1)
        else:
            roots, *slopes = self._conditionals.with_slopes(kernel)
        return roots, dict(zip(names, slopes, strict=True))

    def __call__(self, copies: Floats, values: Values) -> tuple[Floats, float, dict[str, float]]:
        roots, changes = self._with_slopes(self._block.kernel(values))
        whitener, count = self._cliques.matrix(roots), copies.shape[1]
        noise, slopes = whitener @ copies, {}
        for name, change in changes.items():
            through_noise = np.vdot(noise, self._cliques.matrix(change) @ copies)
            slopes[name] = float(count * (change[:, -1] / roots[:, -1]).sum() - through_noise)
        return whitener.T @ noise, count * np.log(roots[:, -1]).sum() - 0.5 * np.vdot(noise, noise), slopes
