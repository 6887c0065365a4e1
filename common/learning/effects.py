"""Sparse effects: what an id, a word or a rare category adds to each action's reward.

They are fitted to the dense regression's errors. Each token has an independent Gaussian effect,
updated by assumed density filtering and kept in natural parameters, so that sites can add theirs
up and the prior can change afterwards. As in `relevance`, the prior has one variance for a token's
mean effect over the actions and one for the contrasts, and the evidence sets both for each group.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from banditfleet.common.learning.effect_table import PRECISION, RESIDUAL, EffectTable
from banditfleet.common.learning.trust import Trust
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.model.totals import ONLY
from banditfleet.common.schema.tokens import GROUP_SHIFT, MANY, Tokens

# A group's prior variances start here, in units of the noise variance, and stay within these.
_INITIAL_VARIANCE, _MIN_VARIANCE, _MAX_VARIANCE = 0.5, 1e-3, 30.0
# They are held to their last values as if by this many degrees of freedom.
_INERTIA = 2.0
# They are drawn to their initial value as if by this many. Words learn slowly, since each gets
# only its share of an error, so early evidence understates their contrasts, which need a firmer
# prior. Each pair is for the contrasts and for the mean.
_PRIOR_OF_IDS, _PRIOR_OF_WORDS = (2.0, 2.0), (300.0, 2.0)
# The variances are estimated from a sample of at most this many cells, by this many updates.
_SAMPLE_CELLS, _ROUNDS = 2**16, 3
# An effect rests on about this many observations at most, so that it can follow a lasting change.
_MAX_PRECISION = 10_000.0


class Effects:
    """`record` is what `record()` gave, or empty. The table's rows are restored separately."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        self.table = EffectTable(record)
        # By group: the prior precision of the contrasts, and that of the mean.
        self._priors = _Priors(
            (int(group), (float(contrasts), float(mean)))
            for group, contrasts, mean in record.get("priors", ())
        )
        self._trust_in_contrasts = Trust(record.get("trust_in_contrasts", ()))
        self._trust_in_means = Trust(record.get("trust_in_means", ()))
        self._scale_of: Callable[[str], float] = lambda block: 1.0
        self._scales = np.ones(0)

    def record(self) -> dict[str, Any]:
        priors = [[group, *precisions] for group, precisions in self._priors.items()]
        return self.table.record() | {
            "priors": priors,
            "trust_in_contrasts": self._trust_in_contrasts.record(),
            "trust_in_means": self._trust_in_means.record(),
        }

    def set_noise(self, scale_of: Callable[[str], float]) -> None:
        """`scale_of` gives the standard deviation of a block's noise."""
        self._scale_of = scale_of
        self._scales = np.array([scale_of(block) for block in self.table.columns])

    def noise_scales(self) -> Floats:
        """The standard deviation of the noise in each of the table's columns."""
        return np.array([self._scale_of(block) for block in self.table.columns])

    def prior_variance(self, group: int) -> float:
        """That of one token's effect on one action, in units of the noise variance."""
        on_contrasts, on_mean = self._priors[group]
        share = 1 / len(self.table.columns)
        return (1 - share) / on_contrasts + share / on_mean

    def of_named(self, tokens: Tokens, blocks: Sequence[str]) -> tuple[list[float], list[float]]:
        """For each of these actions: the tokens' effect, and how much exploring it would teach.

        The second is the variance of the effects of ids and categories, in units of the noise's,
        each times the logarithm of its token's count: a value that keeps coming is worth a trial.
        """
        table = self.table
        rows = table.find(tokens.keys)
        if not (known := rows.nonzero()[0]).size:
            return [0.0] * len(blocks), [0.0] * len(blocks)
        keys, rows = tokens.keys[known], rows[known]
        means, variances, (trust, trust_in_mean) = self._posterior(keys, rows)
        weights = tokens.weights[known]
        shift = (weights * (trust_in_mean - trust)).dot(means).mean()
        effects = [*((weights * trust).dot(means) + shift).tolist(), 0.0]
        recurrence = np.log1p(table.counts[rows]) * trust * trust * (keys & MANY == 0)
        doubts = recurrence.dot(variances).tolist()
        doubts.append(max(doubts))
        columns = [table.columns.get(block, -1) for block in blocks]
        return [effects[column] for column in columns], [doubts[column] for column in columns]

    def of_candidates(self, tokens: Tokens) -> tuple[Floats, Floats]:
        """For each described action: its tokens' effect, and the variance of its name's effect."""
        table, keys = self.table, tokens.keys
        table.column_for(ONLY)
        # The row's tokens and a vector's coordinates are the same for every candidate.
        differs = (keys != keys[0]).any(axis=0)
        differs[0] = True
        same, own = keys[0, ~differs], keys[:, differs].ravel()
        distinct = np.concatenate([own, same])
        all_means, variances, (_, trust) = self._posterior(distinct, table.find(distinct))
        # Names are explored by their variances, which only pays if their effects count in full.
        names = slice(0, len(own), int(differs.sum()))
        trust[names] = 1
        means = all_means[:, 0] * trust
        effects = (tokens.weights[:, differs] * means[: len(own)].reshape(len(keys), -1)).sum(
            axis=1
        )
        effects += tokens.weights[:, ~differs] @ means[len(own) :]
        return effects, variances[names, 0]

    def learn(
        self,
        tokens: Tokens,
        block: str,
        error: float,
        noise: float = 1.0,
        only: Floats | None = None,
    ) -> float:
        """Learn from the dense regression's `error`, and return the part that was not foreseen.

        `noise` is that error's variance without the tokens' effects, in units of the noise's.
        `only` is for an observation that is learned again: 1 for each token that is to learn it.
        """
        table, weights = self.table, tokens.weights
        column = table.column_for(block)
        rows = table.rows_for(tokens.keys)
        means, variances, (trust, trust_in_mean) = self._posterior(tokens.keys, rows)
        effects, variances = weights * means[:, column], weights * weights * variances[:, column]
        surprise = error - float(effects.sum())
        # To each token, the doubt about the others is noise. Taking the larger of the two kinds of
        # noise, and not their sum, learns faster and still never overshoots.
        gains = weights / np.maximum(variances.sum() - variances, noise)
        change = np.array([gains * weights, gains * (surprise + effects)]).T
        if only is not None:
            change *= only[:, None]
        own = table.own[rows, :, column]
        if own[:, PRECISION].max() > _MAX_PRECISION:
            change -= own * np.maximum(1 - _MAX_PRECISION / own[:, :1].clip(1), 0)
        table.own[rows, :, column] = own + change
        table.total[rows, :, column] += change
        table.counts[rows] += only is None

        # The mean over the actions and the contrast are each judged on what the other leaves.
        groups, common = (tokens.keys >> GROUP_SHIFT).tolist(), weights * means.mean(axis=1)
        contrasts = effects - common
        from_means, from_contrasts = float(trust_in_mean.dot(common)), float(trust.dot(contrasts))
        self._trust_in_means.learn(groups, common.tolist(), error - from_contrasts)
        self._trust_in_contrasts.learn(groups, contrasts.tolist(), error - from_means)
        return error - from_means - from_contrasts

    def revise(self, tokens: Tokens, block: str, change: float) -> None:
        """Raise a past reward by `change`, as far as its tokens are still known."""
        table = self.table
        rows = table.find(tokens.keys)
        if block not in table.columns or not (known := rows.nonzero()[0]).size:
            return
        rows, weights, column = rows[known], tokens.weights[known], table.columns[block]
        means, variances, _ = self._posterior(tokens.keys[known], rows)
        groups, common = (tokens.keys[known] >> GROUP_SHIFT).tolist(), weights * means.mean(axis=1)
        self._trust_in_means.revise(groups, common.tolist(), change)
        self._trust_in_contrasts.revise(
            groups, (weights * means[:, column] - common).tolist(), change
        )
        variances = weights * weights * variances[:, column]
        step = change * weights / np.maximum(variances.sum() - variances, 1)
        table.own[rows, RESIDUAL, column] += step
        table.total[rows, RESIDUAL, column] += step
        table.mark_changed(rows)

    def learn_anew(self, block: str, keys: Integers, past: Iterable[tuple[Tokens, float]]) -> None:
        """Drop what this site has learned of these tokens in a block, and learn `past` instead.

        `past` has the tokens and the dense regression's error of each observation. The updates
        depend on their order, so a single one cannot be undone.
        """
        table = self.table
        if block not in table.columns:
            return
        rows, column = table.find(keys), table.columns[block]
        table.total[rows, :, column] -= table.own[rows, :, column]
        table.own[rows, :, column] = 0
        table.mark_changed(rows)
        dropped = set(keys.tolist())
        for tokens, error in past:
            only = np.array([key in dropped for key in tokens.keys.tolist()], np.float64)
            if only.any():
                self.learn(tokens, block, error, only=only)

    def forget_priors(self) -> None:
        """They, and the trust in the effects, were estimated from rewards that were wrong."""
        self._priors.clear()
        self._trust_in_contrasts, self._trust_in_means = Trust(()), Trust(())

    def reestimate(self) -> None:
        """Move each group's prior variances towards those of the greatest evidence (MacKay)."""
        table, actions = self.table, len(self.table.columns)
        rows = np.flatnonzero(table.total[:, PRECISION].any(axis=1))
        if not len(rows):
            return
        rows = self._sample(rows, _SAMPLE_CELLS // actions)
        groups, members = np.unique(table.keys[rows] >> GROUP_SHIFT, return_inverse=True)
        firmness = np.where(groups[:, None] << GROUP_SHIFT & MANY, _PRIOR_OF_WORDS, _PRIOR_OF_IDS).T
        priors = np.array([self._priors[group] for group in groups.tolist()]).T
        sums = table.total[rows]
        for _ in range(_ROUNDS):
            on_contrasts, on_mean = priors[:, members]
            means, variances, of_sum = self._solve(sums, on_contrasts, on_mean)
            of_mean, mean_square = of_sum / actions, means.sum(axis=1) ** 2 / actions
            degrees = (
                actions - 1 - on_contrasts * (variances.sum(axis=1) - of_mean),
                1 - on_mean * of_mean,
            )
            sizes = (means**2).sum(axis=1) - mean_square, mean_square
            degrees_by_group, sizes_by_group = (
                np.array([np.bincount(members, each) for each in pair]) for pair in (degrees, sizes)
            )
            estimate = (sizes_by_group + _INERTIA / priors + firmness * _INITIAL_VARIANCE) / (
                np.maximum(degrees_by_group, 0) + _INERTIA + firmness
            )
            priors = 1 / estimate.clip(_MIN_VARIANCE, _MAX_VARIANCE)
        self._priors.update(zip(groups.tolist(), zip(*priors.tolist(), strict=True), strict=True))

    def _sample(self, rows: Integers, size: int) -> Integers:
        """About `size` of these rows. Common tokens say most, so they are likelier to be in it."""
        if len(rows) <= size:
            return rows
        precisions = self.table.total[rows, PRECISION].sum(axis=1)
        # Systematic sampling, in proportion to the precision.
        reached = (precisions.cumsum() * (size / precisions.sum())).astype(np.int64)
        return np.asarray(rows[np.diff(reached, prepend=0) > 0])

    def _posterior(self, keys: Integers, rows: Integers) -> tuple[Floats, Floats, Floats]:
        """For each token and each column: the effect, and its variance in units of the noise's.

        The last array has two rows: the trust in each token's contrasts, and in its mean.
        """
        groups = keys >> GROUP_SHIFT
        members: Integers | slice = slice(None)
        if len(groups) > _FEW_TOKENS:
            groups, members = np.unique(groups, return_inverse=True)
        of_groups = [
            (
                *self._priors[group],
                self._trust_in_contrasts.of(group),
                self._trust_in_means.of(group),
            )
            for group in groups.tolist()
        ]
        of_tokens = np.array(of_groups)[members].T
        means, variances, _ = self._solve(self.table.total[rows], *of_tokens[:2])
        return means * self._scales, variances, of_tokens[2:]

    def _solve(
        self, sums: Floats, on_contrasts: Floats, on_mean: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """In units of the noise: the effects, their variances, and that of each token's sum.

        A token's posterior precision is a diagonal matrix plus a multiple of 11ᵀ, which the
        formula of Sherman and Morrison inverts.
        """
        if len(self._scales) != sums.shape[-1]:
            self.set_noise(self._scale_of)
        separate = 1 / (sums[:, PRECISION] + on_contrasts[:, None])
        means = separate * sums[:, RESIDUAL] / self._scales
        total = separate.sum(axis=1)
        coupling = (on_mean - on_contrasts) / sums.shape[-1]
        coupling /= 1 + coupling * total
        pull = separate * coupling[:, None]
        means -= pull * means.sum(axis=1)[:, None]
        return means, separate * (1 - pull), total * (1 - total * coupling)


# Up to this many tokens, it is quicker to look up each one's prior than to find the distinct ones.
_FEW_TOKENS = 64


class _Priors(dict[int, tuple[float, float]]):
    def __missing__(self, group: int) -> tuple[float, float]:
        return 1 / _INITIAL_VARIANCE, 1 / _INITIAL_VARIANCE
