"""Pooling by a linear mixed model, in which each site has a random effect of its own.

Sites of a self-tuning model may differ: site i has θ + δᵢ, with δᵢ ~ N(0, τ²D). Integrating δᵢ
out discounts the site's totals, and discounted totals still add up (as in DLMM, Luo et al. 2022). A
sum is kept for each of a few values of τ, and the marginal likelihood picks one.
If the sites differ and show no common θ, none is told anything of the others.
No step looks at more than one site.
"""

from collections.abc import Mapping

import numpy as np

from banditfleet.common.model import blocks
from banditfleet.common.model.sizes import sizes_of
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import CompensatedSum, Floats, Statistics
from banditfleet.common.model.totals import Totals
from banditfleet.common.pooling.pooling import Sum
from banditfleet.common.pooling.screening import Screening, Source
from banditfleet.proto.v1.sync_pb2 import Verdict

# The values of τ² that are tried, in units of the noise variance.
_SITE_VARIANCES = np.array([0, 0.03, 0.1, 0.3, 1, 3, 10, 40])
# The variance of a site's intercept is this many times τ².
_INTERCEPT_VARIANCE = 3.0
# Sites share little if their own effects have this many times the variance of the common ones.
_LITTLE_SHARED = 1.5
# The most by which a view is then weakened.
_MAX_CAUTION = 10
# Keeps a sum of weights that has decayed to nothing from dividing by zero.
_MIN_WEIGHT = 1e-300
# Twice the log likelihood ratio that it takes to say that sites differ at all.
_SIGNIFICANT = 4.0
# A common effect is looked for under these multiples of the ridge penalty, so a weak one is found.
_PENALTY_FACTORS = (1, 10, 100)
# Twice the log likelihood ratio that it takes to say that sites that differ have a common effect.
_COMMON_EFFECT = 6.0


class _Block:
    """Sums over the sites, for each τ: of discounted totals, and of log det(I + τ²WD)."""

    def __init__(self) -> None:
        self.matrices, self.log_dets, self.weight = (CompensatedSum() for _ in range(3))
        self.count = 0

    def add(self, block: Statistics, discounted: tuple[Floats, Floats], factor: float) -> None:
        self.matrices.add(factor * discounted[0])
        self.log_dets.add(factor * discounted[1])
        self.weight.add(np.array(factor * blocks.extras_of(block).weight))
        self.count += block.count * (-1 if np.signbit(factor) else 1)

    def scale(self, factor: float) -> None:
        for running in (self.matrices, self.log_dets, self.weight):
            running.scale(factor)


class MixedModel(Sum):
    """Each agent gets the other sites' totals, discounted to what they say about it.

    Uploads are taken in at the next read, so that those of one round are judged together.
    """

    weighs_sites = True

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self._screening = Screening(spec)
        self._uploads: dict[Source, Totals] = {}
        self._changed: set[Source] = set()
        self._admitted: set[str] = set()
        self._left_out: dict[Source, Verdict] = {}
        self._blocks: dict[str, _Block] = {}
        self._epoch = 0.0
        self._sites = 0
        self._chosen: int | None = None
        self._cautious: float | None = None
        self._unrelated: bool | None = None

    def put(self, source: Source, totals: Totals) -> None:
        self._uploads[source] = totals
        self._changed.add(source)
        self._screening.put(source, totals.count, sizes_of(self._spec, totals))

    def admit(self, agent: str) -> None:
        self._admitted.add(agent)
        self._changed.update(source for source in self._left_out if source[0] == agent)

    def left_out(self) -> Mapping[Source, Verdict]:
        self._settle()
        return self._left_out

    def count(self) -> int:
        self._settle()
        return super().count()

    def total(self) -> Totals:
        self._settle()
        return super().total()

    def view(self, source: Source) -> Totals:
        if source in self.left_out():
            return Totals()
        index, own = self._choice(), self._included.get(source, Totals())
        site_variance, decay = _SITE_VARIANCES[index : index + 1], 2.0 ** (own.epoch - self._epoch)
        unit = self._spec.unit(own if own.count else self.total())
        sizes, others = {}, []
        for key, sums in self._blocks.items():
            matrix, weight, count = (
                sums.matrices.value(index),
                float(sums.weight.value()),
                sums.count,
            )
            if mine := own.blocks.get(key):
                matrix -= (
                    decay * self._discounted(blocks.to_matrix(mine), site_variance, unit)[0][0]
                )
                weight -= decay * blocks.extras_of(mine).weight
                count -= mine.count
            if count:
                sizes[key] = count, max(weight, 0.0)
                others.append(matrix)
        widened: Floats | list[Floats] = others
        if others and self._sites_are_unrelated():
            # The counts alone are sent, and the site learns as it would by itself.
            sizes = {key: (count, 0.0) for key, (count, _) in sizes.items()}
            widened = np.zeros_like(others)
        elif index and others:
            widened = self._widened(np.array(others), site_variance, unit)
        # A view has no use for Σ|y|. A checksum takes its place, by which the codec sees changes.
        found = zip(sizes.items(), widened, strict=True)
        return Totals(
            {key: blocks.from_matrix(m, *size, abs(m[0]).sum()) for (key, size), m in found},
            self._epoch,
        )

    def _widened(self, others: Floats, site_variance: Floats, unit: float) -> Floats:
        """Totals with the same fit as `others`, but only as sure as the fleet is of one site."""
        penalties, weight = self._spec.penalties(unit), max(others[:, 0, 0].sum(), blocks.TINY)
        centre = others[:, 0, -1].sum() / weight
        fleet = blocks.penalised(others, centre, penalties)
        thetas = np.linalg.solve(fleet[:, :-1, :-1], fleet[:, :-1, -1:])
        residuals = fleet[:, -1, -1] - (fleet[:, -1:, :-1] @ thetas).ravel()

        caution = self._caution()
        thetas /= caution
        widened = np.array(
            [self._discounted(m, site_variance * caution**2, unit)[0][0] for m in others]
        )
        precisions = widened[:, :-1, :-1] + np.diag(penalties)
        # The site will centre on the mean reward of these totals, so θ's intercept allows for it.
        move = (precisions[:, :1] @ thetas).sum() / precisions[:, 0, 0].sum()
        thetas[:, 0] -= move
        moments = precisions @ thetas
        widened[:, :-1, -1] = widened[:, -1, :-1] = moments[..., 0]
        widened[:, -1, -1] = residuals + (thetas * moments).sum(axis=(1, 2))
        return blocks.shifted(widened, -centre - move)

    def _settle(self) -> None:
        """Screen the uploads since the last read, and add those that pass to the sums."""
        if not self._changed:
            return
        misfits = {s: v for s, v in self._screening.misfits().items() if s[0] not in self._admitted}
        for source in sorted(self._changed | (misfits.keys() ^ self._left_out.keys())):
            self._include(source, Totals() if source in misfits else self._uploads[source])
        self._left_out, self._changed, self._chosen = misfits, set(), None
        self._cautious = self._unrelated = None

    def _include(self, source: Source, totals: Totals) -> None:
        old = self._included.get(source, Totals())
        super()._include(source, totals)
        self._sites += bool(totals.count) - bool(old.count)
        if totals.epoch > self._epoch:
            for sums in self._blocks.values():
                sums.scale(2.0 ** (self._epoch - totals.epoch))
            self._epoch = totals.epoch
        for term, other, sign in ((old, totals, -1.0), (totals, old, 1.0)):
            factor, unit = sign * 2.0 ** (term.epoch - self._epoch), self._spec.unit(term)
            for key, block in term.blocks.items():
                if block is not other.blocks.get(key) or term.epoch != other.epoch:
                    discounted = self._discounted(blocks.to_matrix(block), _SITE_VARIANCES, unit)
                    self._blocks.setdefault(key, _Block()).add(block, discounted, factor)
        self._blocks = {key: sums for key, sums in sorted(self._blocks.items()) if sums.count}

    def _discounted(
        self, matrix: Floats, site_variances: Floats, unit: float
    ) -> tuple[Floats, Floats]:
        """For each τ²: (I + τ²WD)⁻¹ times the totals, and log det(I + τ²WD)."""
        if not site_variances.any():
            return matrix[None], np.zeros(1)
        root = np.sqrt(self._shape(unit))
        rows = matrix[:-1] * root[:, None]
        values, vectors = np.linalg.eigh(rows[:, :-1] * root)
        rows, grown = vectors.T @ rows, site_variances[:, None] * np.maximum(values, 0)
        taken = (rows.T * (site_variances[:, None] / (1 + grown))[:, None]) @ rows
        return matrix - taken, np.log1p(grown).sum(axis=1)

    def _shape(self, unit: float) -> Floats:
        """The diagonal of D, the covariance of a site's effect divided by τ²."""
        return np.append(_INTERCEPT_VARIANCE, np.full(self._spec.width - 1, 1 / unit))

    def _sites_are_unrelated(self) -> bool:
        """Whether the sites differ, and their data is about as likely with θ = 0 as with any θ."""
        if self._unrelated is None:
            self._unrelated = bool(self._choice()) and self._evidence_for_theta() < _COMMON_EFFECT
        return self._unrelated

    def _evidence_for_theta(self) -> float:
        """Twice the log of the ratio of the marginal likelihoods, with and without a common θ."""
        parts, index = self._blocks.values(), self._choice()
        discounted = np.array([sums.matrices.value(index) for sums in parts])
        centre = discounted[:, 0, -1].sum() / max(discounted[:, 0, 0].sum(), blocks.TINY)
        centred = blocks.shifted(discounted, centre)
        sum_of_squares = max(float(centred[:, -1, -1].sum()), blocks.TINY)
        observations = sum(float(sums.weight.value()) for sums in parts)
        usual = self._spec.penalties(self._spec.unit(self.total()))

        def evidence(penalties: Floats) -> float:
            factors, residuals = blocks.factored(blocks.penalised(centred, 0, penalties))
            complexity = (blocks.log_det(factors) - np.log(penalties).sum()).sum()
            return float(observations * np.log(sum_of_squares / residuals.sum()) - complexity)

        return max(evidence(factor * usual) for factor in _PENALTY_FACTORS)

    def _caution(self) -> float:
        """By how much a view's τ grows and its fit shrinks: above 1 if sites share little.

        The fleet's fit is then near zero, and being held to it would only slow a site down.
        """
        if self._cautious is None:
            index, unit = self._choice(), self._spec.unit(self.total())
            discounted = np.array([sums.matrices.value(index) for sums in self._blocks.values()])
            centre = discounted[:, 0, -1].sum() / max(discounted[:, 0, 0].sum(), blocks.TINY)
            fleet = blocks.penalised(discounted, centre, self._spec.penalties(unit))
            thetas = np.linalg.solve(fleet[:, :-1, :-1], fleet[:, :-1, -1:])
            gram = sum(
                sums.matrices.value(0)[:-1, :-1] for sums in self._blocks.values()
            ) + np.zeros(1)
            noise = blocks.factored(fleet)[1].sum() / max(gram[0, 0], blocks.TINY)
            # The variance of rewards that comes from δ, and from θ.
            own = _SITE_VARIANCES[index] * noise * (gram.diagonal() @ self._shape(unit))
            common = (thetas * (gram @ thetas)).sum() / len(thetas)
            self._cautious = float(
                np.clip(own / max(_LITTLE_SHARED * common, blocks.TINY), 1, _MAX_CAUTION)
            )
        return self._cautious

    def _choice(self) -> int:
        """The index of the τ² in use: the first peak of the marginal likelihood, from τ = 0.

        With several blocks that peak is often false: each site sticks to one action, or an action's
        reward is constant. There the noise and τ are fitted in turn, which stops short of it.
        """
        # One site alone says nothing of how sites differ.
        if self._chosen is not None or self._sites < 2:
            return self._chosen or 0
        parts, penalties = (
            self._blocks.values(),
            self._spec.penalties(self._spec.unit(self.total())),
        )
        ends = sum(sums.matrices.value((..., 0, [0, -1])) for sums in parts) + np.zeros(2)
        centres = ends[:, 1] / np.maximum(ends[:, 0], _MIN_WEIGHT)
        log_dets, columns = np.zeros(len(_SITE_VARIANCES)), []
        for sums in parts:
            factors, column = blocks.factored(
                blocks.penalised(sums.matrices.value(), centres, penalties)
            )
            log_dets += blocks.log_det(factors) + sums.log_dets.value()
            columns.append(column)
        residuals, index = np.column_stack(columns), 0
        weights = np.maximum([sums.weight.value() for sums in parts], 0)
        if len(parts) == 1:
            deviances = log_dets + weights.sum() * np.log(residuals[:, 0])
            index = int(np.append(np.diff(deviances) < 0, False).argmin())
            index *= bool(deviances[0] - deviances[index] > _SIGNIFICANT)
        else:
            for _ in _SITE_VARIANCES:
                noise = blocks.noise_variances(residuals[index], weights)
                index = int((log_dets + (residuals / noise).sum(axis=1)).argmin())
        self._chosen = index
        return index
