"""Cap a coupon at a fifth of the visits, and promise a new banner a tenth."""

import random
from collections import Counter

from banditfleet.agent import Bandit, Schema

# What the bandit has to find out. The coupon sells best to all, but adds most for newcomers.
SALES = {
    "newcomer": {"coupon": 9.0, "banner": 2.0, "plain": 4.0},
    "regular": {"coupon": 7.0, "banner": 5.0, "plain": 6.0},
}
VISITS = 5000

rng = random.Random(0)
schema = Schema({"visitor": list(SALES)}, actions=["coupon", "banner", "plain"])
bandit = Bandit(schema, max_share={"coupon": 0.2}, min_share={"banner": 0.1}, seed=0)

shown = Counter()
for _visit in range(VISITS):
    visitor = rng.choice(list(SALES))
    choice = bandit.choose({"visitor": visitor})
    bandit.observe(choice.id, rng.gauss(SALES[visitor][choice.action], 1))
    shown[choice.action, visitor] += 1

# Each limit is met with the visitors for whom that loses least.
for limit in bandit.status().limits:
    shares = ", ".join(f"{each} {shown[limit.action, each] / VISITS:.1%}" for each in SALES)
    print(f"{limit.action}: {shares}; {limit.kind} {limit.limit:.0%} at price {limit.price:.2f}")
