"""The statistics that a summary may hold.

A new one is a class here, and an entry in `STATISTICS`. It is then summed on every back end, merged across batches,
points and workers, and saved in checkpoints.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_reference.sums import Feature
from gpu_rfd.arrays import Floats
from gpu_rfd.planning.plan import Contrasts, Plan
from gpu_rfd.summaries.bins import BinSums
from gpu_rfd.summaries.kinds import MomentsOf, Statistic, TotalOf
from gpu_rfd.summaries.moments import Moments
from gpu_rfd.summaries.summed import Product, Summed, products_for_moments, products_for_tails
from gpu_rfd.summaries.tails import Paired, Tails


class NominalMoments(MomentsOf):
    def of_bins(self, bins: BinSums) -> Moments:
        return Moments(bins.runs, bins.share[None, ..., 0], bins.share_scatter[None, None, ..., 0])


class ContrastMoments(MomentsOf):
    """Covers each contrast, and the nominal value with it, which the error of their ratio needs."""

    def products(self, plan: Plan) -> list[Product]:
        return [*super().products(plan), (Feature.VALUE, Feature.NOMINAL)]

    def of(self, summed: Summed, plan: Plan) -> Moments:
        own, nominal = summed.moments([Feature.VALUE]), summed.at(slice(1))
        shift = nominal.total(Feature.VALUE) / summed.runs
        cross = summed.total(Feature.VALUE, Feature.NOMINAL) - summed.total(Feature.VALUE) * shift
        return self._beside(own, nominal.moments([Feature.VALUE]), cross)

    def of_bins(self, bins: BinSums) -> Moments:
        runs, mean = bins.runs, bins.folds[..., 1:].sum(axis=0) / bins.runs
        own = Moments(runs, mean[None], np.maximum(bins.squares - runs * mean**2, 0)[None, None])
        nominal = Moments(runs, bins.share[None], bins.share_scatter[None, None])
        return self._beside(own, nominal, bins.at_nominal - runs * mean * bins.share)

    @staticmethod
    def _beside(own: Moments, nominal: Moments, cross: Floats) -> Moments:
        mean, scatter = (np.broadcast_to(array, cross.shape) for array in (nominal.mean[0], nominal.scatter[0, 0]))
        scatters = [[own.scatter[0, 0], cross], [cross, scatter]]
        return Moments(own.runs, np.array([own.mean[0], mean]), np.array(scatters))


class Differed(TotalOf):
    """Counts the runs in which a contrast was not 0."""

    def products(self, plan: Plan) -> list[Product]:
        return [(Feature.ONE, Feature.DIFFERS)]

    def of(self, summed: Summed, plan: Plan) -> NDArray[np.int64]:
        return summed.total(Feature.DIFFERS).astype(np.int64)

    def of_bins(self, bins: BinSums) -> NDArray[np.int64]:
        return bins.differed.astype(np.int64)


class TailsOf(TotalOf):
    """Tells whether a few runs lie far from the others, as when an epidemic dies out early.

    Its first axis has the fields of `Tails`.
    """

    leading_axes = 1

    def is_kept(self, plan: Plan) -> bool:
        return self.columns == "contrasts" or plan.contrasts.size > 0

    def products(self, plan: Plan) -> list[Product]:
        return products_for_tails(Feature.VALUE)

    def of(self, summed: Summed, plan: Plan) -> Floats:
        return np.array(summed.tails(Feature.VALUE))

    def merged(self, first: Floats, second: Floats, contrasts: Contrasts) -> Floats:
        return np.array(Tails(*first).merged(Tails(*second)))


class HalvesOf(TotalOf):
    """Keeps a plain and a controlled value apart for the even and the odd runs.

    Each half tells how far to trust the control variates in the other, so that no run has a say in its own weight. The
    first axis has the fields of `Paired`, and the second the halves.
    """

    leading_axes = 2
    may_start_late = True

    def is_kept(self, plan: Plan) -> bool:
        return plan.has_controls and not plan.experiment.folding

    def products(self, plan: Plan) -> list[Product]:
        pair = (Feature.VALUE, Feature.CONTROLLED)
        return [*products_for_tails(Feature.VALUE), *products_for_tails(Feature.CONTROLLED), pair]

    def of(self, summed: Summed, plan: Plan) -> Floats:
        plain, controlled = (summed.tails(feature, by_fold=True) for feature in (Feature.VALUE, Feature.CONTROLLED))
        shift = summed.by_fold(Feature.CONTROLLED) / np.maximum(plain.runs, 1)
        cross = summed.by_fold(Feature.VALUE, Feature.CONTROLLED) - summed.by_fold(Feature.VALUE) * shift
        return Paired(plain, controlled, cross).fields

    def merged(self, first: Floats, second: Floats, contrasts: Contrasts) -> Floats:
        return Paired.of(first).merged(Paired.of(second)).fields


class FirstTerms(MomentsOf):
    """Covers the first two variants of each contrast, whose covariance tells a pilot how well they stay coupled."""

    def is_kept(self, plan: Plan) -> bool:
        return plan.groups[0].is_pilot

    def features(self, plan: Plan) -> list[int]:
        return [Feature.TERM, Feature.TERM + 1]


class Spreads(MomentsOf):
    """Covers a contrast's variants and the contrast of their squared deviations, which is that of their variances."""

    def is_kept(self, plan: Plan) -> bool:
        return plan.keeps_spreads

    def features(self, plan: Plan) -> list[int]:
        return [*range(Feature.TERM, Feature.TERM + plan.contrasts.terms), Feature.SPREAD]

    def of(self, summed: Summed, plan: Plan) -> Moments:
        spreads = super().of(summed, plan)
        offsets = np.array([summed.total(term) / summed.runs for term in self.features(plan)[:-1]])
        return self._recentred(spreads, offsets, offsets, plan.contrasts)

    def merged(self, first: Moments, second: Moments, contrasts: Contrasts) -> Moments:
        means = first.merged(second).mean[:-1]
        ours, theirs = (self._recentred(each, 0, means - each.mean[:-1], contrasts) for each in (first, second))
        return ours.merged(theirs)

    @staticmethod
    def _recentred(spreads: Moments, offsets: Floats | float, moves: Floats, contrasts: Contrasts) -> Moments:
        """Move the centres from which the deviations are measured. The variants' means lie `offsets` above those.

        That adds a linear function of the other features to the last.
        """
        weight = contrasts.spread_weight
        slope = -2 * weight * moves
        mean, scatter = spreads.mean.copy(), spreads.scatter.copy()
        mean[-1] += (weight * moves * (moves - 2 * offsets)).sum(axis=0)
        scatter[-1] += (slope[:, None] * scatter[:-1]).sum(axis=0)
        scatter[:, -1] += (slope[None, :] * scatter[:, :-1]).sum(axis=1)
        scatter[-1, -1] = np.maximum(scatter[-1, -1], 0)  # against rounding
        return Moments(spreads.runs, mean, scatter)


class BinFolds(TotalOf):
    """Keeps the bins' sums over each fold for the Fisher information, as `BinSums.folds` has them."""

    leading_axes = 1

    def is_kept(self, plan: Plan) -> bool:
        return False  # for the observable itself

    def of(self, summed: Summed, plan: Plan) -> Floats:
        raise TypeError("Only the bins of a distribution have these sums.")

    def of_bins(self, bins: BinSums) -> Floats:
        return bins.folds


class VariantMoments(MomentsOf):
    """Covers each variant's plain value, and its controlled one if there are control variates."""

    def features(self, plan: Plan) -> list[int]:
        return [Feature.VALUE, Feature.CONTROLLED] if plan.has_controls else [Feature.VALUE]


class VariantFolds(TotalOf):
    """Sums the same features over each fold. The feature and the fold are its first axes."""

    leading_axes = 2

    def products(self, plan: Plan) -> list[Product]:
        return products_for_moments(VARIANT_MOMENTS.features(plan))

    def of(self, summed: Summed, plan: Plan) -> Floats:
        runs = summed.runs_by_fold()
        return np.array([summed.by_fold(each) + runs * summed.origin(each) for each in VARIANT_MOMENTS.features(plan)])


class VariantHistograms(TotalOf):
    """Keeps the histograms that an experiment asks for, as (fold, point, variant, bin)."""

    leading_axes = 1

    def of(self, summed: Summed, plan: Plan) -> Floats:
        return summed.totals.histograms.copy()


class PointTallies(TotalOf):
    """Keeps the tallies of `cpu_reference.sums.Totals` for each point, as (point, 4)."""

    def of(self, summed: Summed, plan: Plan) -> Floats:
        return np.asarray(summed.totals.tallies.sum(axis=0))


NOMINAL, CONTRASTS = NominalMoments("nominal", "nominal"), ContrastMoments("contrasts", "contrasts")
DIFFERED, FIRST_TERMS = Differed("differed", "contrasts"), FirstTerms("first_terms", "contrasts")
CONTRAST_TAILS, NOMINAL_TAILS = TailsOf("contrast_tails", "contrasts"), TailsOf("nominal_tails", "nominal")
CONTRAST_HALVES, NOMINAL_HALVES = HalvesOf("contrast_halves", "contrasts"), HalvesOf("nominal_halves", "nominal")
SPREADS, FOLD_SUMS = Spreads("spreads", "contrasts"), BinFolds("folds", "contrasts")
VARIANT_MOMENTS, VARIANT_FOLDS = VariantMoments("variants", "variants"), VariantFolds("variant_folds", "variants")
HISTOGRAMS, POINT_TALLIES = VariantHistograms("histograms", "variants"), PointTallies("point_tallies", "variants")
STATISTICS: list[Statistic[Any]] = [
    *(NOMINAL, CONTRASTS, DIFFERED),
    *(CONTRAST_TAILS, NOMINAL_TAILS, FIRST_TERMS),
    *(CONTRAST_HALVES, NOMINAL_HALVES),
    *(SPREADS, FOLD_SUMS),
    *(VARIANT_MOMENTS, VARIANT_FOLDS, HISTOGRAMS, POINT_TALLIES),
]
