"""The learner that is told no scales.

It fits a dense regression to the totals, sparse effects to that regression's errors, and filters
that follow drift to what is left. Its `scorer` decides by them.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from itertools import compress

import numpy as np

from banditfleet.common.learning import retraction
from banditfleet.common.learning.block_ridge import BlockRidge, Tuning
from banditfleet.common.learning.ceilings import Ceilings
from banditfleet.common.learning.drift import Drift
from banditfleet.common.learning.generations import NO_GENERATION, Generations
from banditfleet.common.learning.learner import Learner, Logged, Record, Sums, Unlocked
from banditfleet.common.learning.news import has_drifted, is_surprising
from banditfleet.common.learning.observation import Observation, Replaced
from banditfleet.common.learning.outliers import RewardRange
from banditfleet.common.learning.roster import Roster
from banditfleet.common.learning.scoring import Scorer
from banditfleet.common.learning.seeded_draws import draw
from banditfleet.common.learning.tree_blend import TreeBlend
from banditfleet.common.model.clock import Clock
from banditfleet.common.model.retirements import Retirements
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats, Integers, Statistics
from banditfleet.common.model.totals import DROPPED, ONLY, Totals
from banditfleet.common.model.widening import padded
from banditfleet.common.schema.features import features_of
from banditfleet.common.schema.tokens import Tokens

# Up to this many observations, there is no mean reward to centre on.
_UNCENTRED_OBSERVATIONS = 2
# While a log is learned, the effects' priors are estimated anew each time that it has doubled.
_FIRST_ESTIMATE = 64


class SelfTuningLearner(Learner[BlockRidge]):
    """A learner whose shared totals are the other sites' only, as discounted for this one."""

    def __init__(self, spec: ModelSpec, sums: Sums, record: Record, clock: Clock) -> None:
        self._drift = Drift(spec.width, record.get("drift", {}))
        self._range = RewardRange(record.get("range", ()))
        self._ceilings = Ceilings(record.get("ceilings", {}))
        observed = (sums.own.blocks.keys() | sums.fresh.blocks.keys()) - {DROPPED}
        self.roster = Roster(spec, record.get("roster", {}), sorted(observed))
        self.generations = Generations(record.get("generations", {}))
        # By block: the count at which its sparse effects were last learned anew, and their tokens.
        self._learned_anew: dict[str, tuple[int, Integers]] = {}
        self._gain = 0.0
        # By block, the sum of the regression's errors on the unsent observations.
        self._unsent_errors: dict[str, float] = {}
        self._tuning = Tuning.from_record(record, spec)
        # A restart goes on with the saved tuning, if that was made for these very totals.
        count = sums.shared.count + sums.own.count + sums.fresh.count
        self._keep_tuning = record.get("observations") == count
        super().__init__(spec, sums, record, clock)
        self._keep_tuning = False

    @property
    def gain(self) -> float:
        return self._gain

    @property
    def has_news(self) -> bool:
        return is_surprising(self.gain, self.unsent, self._ridge) or has_drifted(
            self._unsent_errors, self._ridge.noise, self.shared, self.own
        )

    @property
    def reliance(self) -> float:
        return self._ridge.reliance

    @property
    def keys(self) -> Collection[str]:
        """The keys of the blocks that have observations."""
        return self._ridge.slots

    @property
    def noise(self) -> float:
        """The standard deviation of the noise in the noisiest block."""
        return self._ridge.noise

    def theta_of(self, key: str) -> Floats:
        """A block's dense coefficients. Later observations change them in place."""
        return self._ridge.inverses.theta(self._ridge.slots.get(key, 0))

    def generation_of(self, key: str) -> int:
        """The generation that an observation of this block would have now."""
        retired = key in self.roster.retirements.retired
        return NO_GENERATION if retired else self.generations.of(key)

    def record(self) -> Record:
        ridge = self._ridge
        return {
            "drift": self._drift.record(),
            "range": self._range.record(),
            "ceilings": self._ceilings.record(),
            "effects": self.effects.record(),
            "trees": self.trees.record(),
            "roster": self.roster.record(),
            "generations": self.generations.record(),
            "fit": ridge.tuning.plain(),
            "observations": ridge.observations,
        }

    def width(self, variance: float) -> float:
        """Two standard errors of a prediction with this variance, in the rewards' unit."""
        return 2 * self._ridge.noise * math.sqrt(variance)

    def choose(self, candidates: Floats, seed: Sequence[int]) -> tuple[int, float, float]:
        predicted, variances, probabilities = self.scorer.assess_candidates(candidates)
        index = draw(probabilities, seed)
        return index, predicted[index], self.width(variances[index])

    def update(
        self,
        features: Floats,
        reward: float,
        key: str = ONLY,
        epoch: float | None = None,
        tokens: Tokens | None = None,
    ) -> None:
        if key and not self.roster.admits_reward(key, self.spec):
            self._count_unlearned(1)
            return
        reward = self._range.take(reward)
        if key:
            self._ceilings.take(key, reward)
        self.generations.begin(key)
        super().update(features, reward, key, epoch, tokens)

    def take(self, observation: Observation) -> None:
        if observation.replaces:
            self._revise_observation(observation, observation.replaces)
        else:
            self.update(*observation[:5])

    def take_out(self, correction: retraction.Correction) -> None:
        """Unlearn observations. What is not a sum is learned anew from those that are kept."""
        removed, replaced, kept, first_affected = correction
        wrong = [*removed, *replaced]
        self._fold(retraction.removal(self.spec, removed))
        if lost := retraction.blocks_lost_to_rounding(wrong, kept):
            self.mark_for_upload()
            self.own = retraction.made_anew(self.spec, self.own, lost, kept)
            self.unconfirmed = self.unconfirmed.scaled(0)
        blocks = {each.block for each in wrong}
        self._drift, self._range = Drift(self.spec.width, {}), RewardRange()
        self._tuning, self.trees = None, TreeBlend({})
        self._ceilings.drop(blocks)
        for each in kept:
            self._range.allow(each.reward)
            self._range.take(each.reward)
            if each.block and each.block in blocks:
                self._ceilings.take(each.block, each.reward)
        self.refresh()
        if any(each.tokens for each in wrong):
            self._learn_effects_anew(blocks, [*wrong, *kept[first_affected:]], kept)

    def never_cap(self, reward: float) -> None:
        self._range.allow(reward)

    def capped(self, reward: float) -> float:
        return self._range.capped(reward)

    def learn_log(self, log: Logged) -> Floats:
        """Observations of retired actions are only counted."""
        retired = self.roster.retirements.retired if self.spec.named else frozenset()
        if self.spec.named:
            names = [key for key in dict.fromkeys(log.keys) if key not in retired]
            self.roster.note_offer(names, len(log.keys))
        if retired.isdisjoint(log.keys):
            return self._learn_log(log)
        live, counted = [key not in retired for key in log.keys], log.rewards.copy()
        self._count_unlearned(live.count(False))
        keys, tokens = list(compress(log.keys, live)), list(compress(log.tokens, live))
        counted[live] = self._learn_log(Logged(keys, log.rows[live], log.rewards[live], tokens))
        return counted

    def _learn_log(self, log: Logged) -> Floats:
        rewards = list(map(self._range.take, log.rewards.tolist()))
        keys = log.keys if self.spec.named else [ONLY] * len(rewards)
        for key, reward in zip(keys, rewards, strict=True) if self.spec.named else ():
            self._ceilings.take(key, reward)
        for key in set(keys):
            self.generations.begin(key)
        errors = super().learn_log(log._replace(rewards=np.array(rewards))).copy()
        if any(log.tokens):
            blocks = np.array(keys, object)
            for key in set(keys):
                slot, members = self._ridge.slots[key], blocks == key
                errors[members] -= self._ridge.inverses.of_rows(slot, log.rows[members])[0]
            next_estimate = _FIRST_ESTIMATE
            for done, (key, tokens, error) in enumerate(zip(keys, log.tokens, errors, strict=True)):
                if tokens:
                    self.effects.learn(tokens, key, error)
                if done in (next_estimate, len(keys) - 1):
                    self.effects.reestimate()
                    next_estimate *= 2
        return np.array(rewards)

    def add(self, batch: Totals) -> None:
        super().add(batch)
        self._gain += batch.count

    def revise(self, spec: ModelSpec, conversion: Floats | None = None) -> None:
        if conversion is None:
            self._drift.widen(spec.width)
            # The tuning is kept, so that no prediction changes for a row without the new fields.
            self._tuning, self._keep_tuning = self._ridge.tuning.widened(spec), True
        else:
            self._drift, self._tuning = Drift(spec.width, {}), None
        try:
            super().revise(spec, conversion)
        finally:
            self._keep_tuning = False

    def mark_for_upload(self) -> None:
        super().mark_for_upload()
        self._gain, self._unsent_errors = 0.0, {}

    def note_passed(self) -> None:
        self.passed = self.own

    def forget_own(self, but: Totals) -> None:
        self._drift, self._range = Drift(self.spec.width, {}), RewardRange()
        self._ceilings, self._tuning = Ceilings({}), None
        self.effects.table.clear()
        self.generations.end()
        self.trees = TreeBlend({})
        super().forget_own(but)

    def model_count(self) -> int:
        return super().model_count() - self.dropped

    @property
    def dropped(self) -> int:
        """This site's observations of actions that were retired or made room."""
        marked = self.own.without_surplus().count_of(DROPPED)
        return marked + self._fresh.observations_of(DROPPED)

    def adopt(self, shared: Totals, unlocked: Unlocked = nullcontext) -> None:
        # A released coordinator passes on the block of dropped observations like any other.
        super().adopt(shared.without({DROPPED}), unlocked)
        # The coordinator may not have heard of a retirement yet.
        if stale := self.roster.retirements.retired.intersection(shared.blocks):
            self._drop_for_good(stale)
        # Other sites' actions leave the sparse effects when they leave the fleet's model.
        # One with no fit, because the sites seem unrelated, stays: it would not be sent again.
        gone = self.effects.table.columns.keys() - self.keys - self.shared.blocks.keys()
        if self.spec.named and gone:
            self.effects.table.drop_columns(gone)
            self.effects.set_noise(self._ridge.tuning.scale_of)

    def replace_own(self, totals: Totals) -> None:
        super().replace_own(totals.dropping(self.roster.retirements.retired))
        self.generations.end()
        if self.spec.named:
            self.roster.note_offer(sorted(self.own.blocks.keys() - {DROPPED}), 0)

    def set_retirements(self, retirements: Retirements) -> None:
        """Take these in place of earlier ones, and forget the actions that were retired since."""
        void = retirements.retired_since(self.roster.retirements)
        self.roster.retirements = retirements
        if void and self.spec.named:
            self._drop_for_good(void)
        elif self.spec.schema:
            name_key = features_of(self.spec.schema).hasher.name_key
            self.effects.table.drop_tokens(list(map(name_key, void)))

    def evict(self, keys: Collection[str]) -> None:
        """Forget what this site has learned of these actions. It costs no new fit."""
        self.roster.drop(keys)
        self.drop_blocks(keys)
        self.generations.end(keys)
        self._ridge.drop(set(keys).difference(self.shared.blocks))
        self._drift.drop(keys)
        self._ceilings.drop(keys)
        self.effects.table.drop_columns(keys)
        self._install(self._ridge)

    def _drop_for_good(self, keys: Collection[str]) -> None:
        self.shared = self.shared.without(keys)
        self.trees.forest = self.trees.forest and self.trees.forest.without(keys)
        self.evict(keys)
        self.refresh()

    def _revise_observation(self, observation: Observation, replaced: Replaced) -> None:
        features, _, key, epoch, tokens, _ = observation
        reward = self._range.take(observation.reward)
        before = Observation(replaced.features, replaced.reward, key, epoch, None)
        self._fold(retraction.revision(self.spec, before, observation._replace(reward=reward)))
        ridge, change = self._ridge, reward - replaced.reward
        if key:
            self._ceilings.take(key, reward)
        if tokens:
            self.effects.revise(tokens, key, change)
        self._unsent_errors[key] = self._unsent_errors.get(key, 0.0) + change
        self._drift.discredit(key)
        # If the features have changed too, the fit is only near the totals until it is made anew.
        ridge.two_values = self._range.two_values
        if not ridge.revise(ridge.slots[key], features, replaced.reward, reward):
            self.refresh()

    def _learn_effects_anew(
        self, blocks: Collection[str], affected: Sequence[Observation], kept: Sequence[Observation]
    ) -> None:
        """For the tokens of the `affected` observations, which were learned beside wrong ones."""
        self.effects.forget_priors()
        for block in sorted(blocks):
            keys = [each.tokens.keys for each in affected if each.tokens and each.block == block]
            theta = self.theta_of(block)
            past = (
                (each.tokens, each.reward - float(theta.dot(padded(each.features, len(theta)))))
                for each in kept
                if each.tokens and each.block == block
            )
            # Tokens that were learned anew of late may have been so beside these wrong rewards.
            last = self._learned_anew.get(block)
            if last and self.count - last[0] <= len(affected) + len(kept):
                keys.append(last[1])
            if keys:
                self._learned_anew[block] = self.count, np.unique(np.concatenate(keys))
                self.effects.learn_anew(block, self._learned_anew[block][1], past)
        self.effects.reestimate()

    def _count_unlearned(self, count: int) -> None:
        zeros = Statistics(self.spec.width, count, np.zeros(self.spec.block_size))
        self._fold(Totals({DROPPED: zeros}))
        self._ridge.observations += count

    def _beyond_shared(self, sums: Sums) -> Totals:
        return retraction.without_rounding_errors(sums.own + sums.fresh)

    def _fit(self, shared: Totals, beyond: Totals) -> BlockRidge:
        return BlockRidge(
            self.spec,
            shared,
            beyond,
            self._tuning,
            keep=self._keep_tuning,
            two_values=self._range.two_values,
        )

    def _install(self, fit: BlockRidge) -> None:
        is_new = fit.tuning is not self._tuning
        self._ridge, self._tuning = fit, fit.tuning
        self.scorer = Scorer(
            self.settings, fit, self.effects, self._drift, self.trees, self._ceilings, self.awaiting
        )
        self._drift.align(fit.slots)
        self.effects.table.fade_to(self._fitted_at)
        self.effects.set_noise(fit.tuning.scale_of)
        if is_new and fit.tuning.relevance:
            self.effects.reestimate()
        self._scales = self.settings.regularization / self.spec.penalties(fit.tuning.unit)

    def _learn(
        self, key: str, features: Floats, tokens: Tokens | None, reward: float, ends_batch: bool
    ) -> bool:
        ridge = self._ridge
        if key not in ridge.slots:
            ridge.slot_for(key)
            self._install(ridge)
        # Until there is a mean reward to centre on, errors say nothing of drift.
        centred = ridge.count > _UNCENTRED_OBSERVATIONS
        error, shrink, holds = ridge.update(ridge.slots[key], features, reward)
        if centred:
            self._unsent_errors[key] = self._unsent_errors.get(key, 0.0) + error
            if tokens:
                error = self.effects.learn(tokens, key, error, shrink)
            if self.trees.forest and features[0] == 1:  # Trees know only a list's first slot.
                linear = reward - error + float(features.dot(self._drift.offset(ridge.slots[key])))
                self.trees.learn(key, features, tokens, linear, reward)
            step = features if self.spec.schema else features * self._scales
            self._drift.follow(key, features, step, error, shrink, ridge.mean_variance)
        self._gain += math.log(shrink)
        ridge.two_values = self._range.two_values
        return holds

    def _catch_up(
        self, fit: BlockRidge, keys: Sequence[str], rows: Floats, rewards: Floats
    ) -> bool:
        observations = zip(keys, rows, rewards.tolist(), strict=True)
        return all(
            fit.update(fit.slot_for(key), row, reward)[2] for key, row, reward in observations
        )
