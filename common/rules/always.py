"""Immediate sharing: sync after every round."""

from banditfleet.common.rules._rule import Rule

RULE = Rule(lambda now: now.round > now.last_sync, collective=True, scheduled=True, threshold=0.0)
