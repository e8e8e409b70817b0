"""What the models of a block share, though each is solved on a mesh of its own."""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ruinlab import Problem, RuinlabError, SizeLaw
from ruinlab.plugins._bands.jumps import Kernel
from ruinlab.plugins._kernels.tiles import Work, are_many
from ruinlab.plugins._laplace.claims import Claims, Detail
from ruinlab.plugins._laplace.rows import flat
from ruinlab.plugins._shared.asked import has_horizon

_RECENT_LAWS, _MOST_BYTES_LENT = 8, 32e6
# The laws of so many neighbouring models are fitted together, unless they have more atoms than this.
_NEIGHBOURS, _MOST_ATOMS = 32, 64


@dataclass(frozen=True)
class Batch:
    """Models in an array of this `shape`, with the `laws` of their streams. They may be enough to be `compiled`.

    Meshes widen from their marks in the same steps, so models of one law have most pairs of panels in common.
    `position` says which model is at work.
    """

    compiled: bool = False
    shape: tuple[int, ...] = ()
    laws: tuple[SizeLaw, ...] = ()
    position: tuple[int, ...] = ()
    _recent: deque[Kernel] = field(default_factory=lambda: deque(maxlen=_RECENT_LAWS))
    _fitted: dict[tuple[int, Detail], tuple[int, Claims]] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem) -> Batch:
        shape = np.broadcast_shapes((1,) * len(problem.shape), *(array.shape for _, array in problem.model.arrays()))
        compiled = has_horizon(problem.quantity) and are_many(meshes=int(np.prod(shape)))
        return cls(compiled, shape, tuple(each.size for each in problem.process.streams))

    def kernel(self, law: SizeLaw, stream: int, order: int, work: Work) -> Kernel:
        """With a profile that reaches far enough for moments up to `order`. A recent one lends what it knows."""
        detail = Detail(order, deep=True)
        if sum(each.memo.bytes for each in self._recent) > _MOST_BYTES_LENT:
            self._recent.clear()
        for each in self._recent:
            if each.claims.detail == detail and each.law == law:
                return replace(each, work=work)
        claims = Claims.of(law, np.ones((1, 1, 1)), (1,), detail)
        # A neighbour's law may fail, and must not take this model with it.
        with suppress(RuinlabError):
            claims = self._fitted_with_neighbours(claims, stream)
        self._recent.append(Kernel(claims, work))
        return self._recent[-1]

    def _fitted_with_neighbours(self, claims: Claims, stream: int) -> Claims:
        if stream >= len(self.laws) or not self.laws[stream].batch_ndim or claims.atoms[0].size > _MOST_ATOMS:
            return claims
        group, place = divmod(int(np.ravel_multi_index(self.position, self.shape)), _NEIGHBOURS)
        if (key := (stream, claims.detail)) not in self._fitted or self._fitted[key][0] != group:
            models = np.arange(np.prod(self.shape))[group * _NEIGHBOURS :][:_NEIGHBOURS]
            laws = self.laws[stream].map_arrays(lambda array: flat(array, self.shape)[models])
            self._fitted[key] = group, Claims.of(laws, np.ones((len(models), 1, 1)), models.shape, claims.detail)
        together = self._fitted[key][1]
        owner = together.owner[place]
        # A model may build other streams alone than in a batch; and alone, a rough law may have more panels.
        is_same = together.law.map_arrays(lambda array: float(array[owner])) == claims.law
        if not is_same or together.profile.rough[owner]:
            return claims
        return replace(claims, fitted=together.profile.of_one(owner))
