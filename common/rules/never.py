"""Every agent learns alone."""

from banditfleet.common.rules._rule import Rule

RULE = Rule(lambda now: False, collective=False, silent=True, threshold=0.0)
