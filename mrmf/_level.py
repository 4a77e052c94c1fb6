"""Set up the pilot-free regression of one level, given the coarser levels that are done."""

from functools import cached_property

import numpy as np

from . import _wishart
from ._checks import is_positive_definite
from ._design import Design
from ._frame import choose_frame
from ._linalg import factor_pair
from ._links import Estimated, choose_links, filled_target
from ._references import Candidates, blend
from ._regression import Regression
from ._subspace import Spectrum, Subspace
from ._transported import Evidence, TransportedNoise
from ._wishart import Prior


class LevelProblem:
    """The regression of one level, in its varying columns.

    `evidence` holds the data of the regression, and `pooled` the same with pseudo-rows added. They
    are one if the level's rows are `scarce`: too few to give an invertible covariance.
    """

    def __init__(
        self,
        design: Design,
        level: int,
        own: Spectrum,
        subspace: Subspace,
        parents: list[Estimated],
    ) -> None:
        self._own, self._subspace = own, subspace
        self.sample = subspace.restrict(own.covariance)
        self.dof = own.rank if own.few else own.size - 1
        self.links = choose_links(design, level, own, subspace, parents)
        self.scarce = self.dof < len(self.sample) or not is_positive_definite(self.sample, 1e-15)

        pairs = self.links[0].pairs if self.links else None
        parent = self.links[0].parent if self.links else parents[-1] if parents else None
        target = filled_target(parent, own, subspace)[0] if parent else None
        self.frame = choose_frame(
            self.sample, self.dof, target, pairs, parent.kurtosis if parent else 1
        )
        self.pooled = self._evidence(self.frame.prior)
        self.evidence = self.pooled if self.scarce else self._evidence(None)

    @cached_property
    def unpenalised(self) -> np.ndarray:
        return self.evidence.minimiser()

    @cached_property
    def candidates(self) -> Candidates | None:
        if not self.links:
            return None
        pooled = self.unpenalised if self.scarce else self.pooled.minimiser()
        return Candidates(self.links[0], self.frame, self.unpenalised, pooled, self.scarce)

    @cached_property
    def _blend(self) -> tuple[np.ndarray, dict[str, float]]:
        try:
            chosen = self.candidates and blend(self.candidates, self.unpenalised)
        except np.linalg.LinAlgError:  # the levels are too unlike for rounding to compare them
            chosen = None
        return chosen or (self.unpenalised, {})

    @property
    def shares(self) -> dict[str, float]:
        """The weight of each candidate reference. What is left of 1 stays with the data."""
        return self._blend[1]

    def regression(self) -> Regression:
        """Level 0 of the regression is this level; 1, 2, ... are its links, fixed."""
        evidence, weight = self.evidence, sum(self.shares.values())
        variance = 2 / evidence.dof * max(1 - sum(link.explained for link in self.links), 1e-4)
        controls = dict(enumerate(evidence.controls, start=1))
        return Regression(
            [{0: evidence.datum, **{i: control.datum for i, control in controls.items()}}],
            TransportedNoise(evidence, variance),
            penalty={0: weight / (1 - weight) / variance},
            reference={0: self._blend[0]},
            fixed={i: control.target for i, control in controls.items()},
        )

    def mean(self) -> np.ndarray:
        """The control-variate mean, with the regression of fine rows on coarse as its gain."""
        d = len(self.sample)
        correction, weight = np.zeros(d), sum(self.shares.values())
        for evidence, share in ((self.evidence, 1 - weight), (self.pooled, weight)):
            factor = np.linalg.cholesky(evidence.datum)
            for link, control in zip(self.links, evidence.controls, strict=True):
                # The part of the gain that is signal, not the error of fitting d slopes.
                spare = control.dof - d - 1 - (d - 1) * (evidence is self.pooled)
                noise = link.unexplained * d / max(spare, 0.5)
                signal = (1 - link.unexplained) / (1 - link.unexplained + noise)
                change = factor @ control.gain @ factor_pair(control.datum)[1] @ link.shift
                correction += share * signal * np.sqrt(link.share) * change
        return self._own.mean + self._subspace.basis @ correction

    def worth(self) -> float:
        """The number of plain rows that would be as accurate as the unpenalised estimate."""
        saved = sum(link.explained * link.surplus for link in self.links)
        return self._own.size / max(1 - saved, 1e-6)

    def _evidence(self, prior: Prior | None) -> Evidence:
        d = len(self.sample)
        datum = self.sample if prior is None else prior.pooled(self.sample, self.dof)
        dof = self.dof + (0 if prior is None else prior.count)
        controls = []
        for link in self.links:
            own_prior, units = prior, self.frame.units if link is self.links[0] else None
            if prior is None and link.pairs.canonical is None:  # too few coupled rows to whiten by
                own_prior, units = Prior(datum, 1.5 * d, 1.5 * d), None
            controls.append(link.control(datum, dof, own_prior, units))
        return Evidence(datum, _wishart.bias(dof, d), dof, tuple(controls))
