"""Sync rules: when an agent exchanges totals with the fleet. Each is a file."""

from banditfleet.common.rules import always, asynchronous, growth, never, paper
from banditfleet.common.rules._rule import Progress, Rule, rule_from

__all__ = ["RULES", "Progress", "Rule", "rule_from"]

RULES = {
    "paper": paper.RULE,
    "async": asynchronous.RULE,
    "growth": growth.RULE,
    "always": always.RULE,
    "never": never.RULE,
}
