"""Made-up forecasts of quantities that are not like temperature, each with its true outcome."""

import numpy as np

KINDS = "rain", "solar", "count"
FORMS = "right", "biased", "narrow", "point"
_MEMBERS = 20


def made_up(kind, form, seed, rows=600):
    """Outcomes, and an ensemble for each: right, too large, too sure, or just its median."""
    rng, shape = np.random.default_rng(seed), (rows, 1 + _MEMBERS)
    signal, noise = rng.normal(size=(rows, 1)), rng.normal(size=shape)
    noise[:, 1:] *= 0.3 if form == "narrow" else 1
    if kind == "rain":
        draws = (3 * np.maximum(signal + 0.5 * noise - 0.2, 0) ** 2).round(1)
    elif kind == "solar":
        sun = np.maximum(np.sin((np.arange(rows)[:, None] % 24 - 6) * np.pi / 12), 0).round(9)
        draws = (100 * np.minimum(1.2 * sun / (1 + np.exp(-1 - signal - 0.7 * noise)), 1)).round(1)
    else:
        draws = rng.poisson(np.exp(0.5 + signal + 0.3 * noise)).astype(float)
    outcomes, members = draws[:, 0], draws[:, 1:]
    if form == "point":
        return outcomes, np.median(members, axis=1, keepdims=True)
    return outcomes, members * (1.6 if form == "biased" else 1)


def write_table(path, outcomes, members):
    header = ",".join(["t", "y", *(f"m{n}" for n in range(members.shape[1]))])
    rows = np.column_stack([np.arange(len(outcomes)), outcomes, members])
    np.savetxt(path, rows, "%.10g", ",", header=header, comments="")
    return {"world": "forecasts", "data": path, "time": "t", "outcome": "y", "members": "m*"}


def write_problem(path, threshold, cost):
    """Pay `cost` for cover, or lose 1 if the outcome is above the threshold."""
    path.write_text(
        f"ACTIONS = [0, 1]\nTHETA = [-1, {-cost}]\nNOISE_SCALE = 0.05\n"
        f"def features(cover, value):\n    return [(1 - cover) * (value > {threshold}), cover]\n"
    )
    return path
