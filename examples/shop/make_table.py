"""Prints visits.csv: made-up visits to two shops, with what each offer would have earned."""

import numpy as np

rng = np.random.default_rng(0)
print("shop,device,hour,temp,reward_sale,reward_new,reward_plain")
for visit in range(2000):
    shop, device = ("north", "south")[visit % 2], rng.choice(["mobile", "desktop"])
    hour, temp = rng.integers(7, 23), round(rng.normal(8 if shop == "north" else 16, 7))
    chances = 0.15 + 0.5 * (device == "mobile"), 0.1 + 0.5 * (temp > 14) + 0.01 * hour, 0.25
    print(
        shop,
        device,
        hour,
        temp,
        *(np.array([8, 12, 10]) * (rng.random() < np.array(chances))),
        sep=",",
    )
