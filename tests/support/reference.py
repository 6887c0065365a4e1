"""The algorithm, read literally from docs/algorithm.md. It uses none of the product's code."""

import numpy as np


def make_script(path, agents, rounds=120, independent=False, seed=0, shape=(6, 5, 4)):
    rng = np.random.default_rng(seed)
    each = (rounds, agents) if independent else (rounds,)
    forecasts = rng.dirichlet(np.full(shape[0], 0.5), each)
    theta = rng.normal(size=shape[2])
    script = {
        "features": rng.normal(size=shape) / 2,
        "theta": theta / np.linalg.norm(theta),
        "forecasts": forecasts,
        "contexts": (forecasts.cumsum(-1) < rng.random((*each, 1))).sum(-1),
        "noise": rng.normal(0, 0.1, (rounds, agents)),
        "noise_scale": 0.1,
        "theta_bound": 1.0,
    }
    np.savez(path, **script)
    return script


def play(script, mode, threshold=None, delay=0):
    """Rows of decisions.csv, the sync rounds, and the coordinator's estimate."""
    phi, theta, sigma, bound = (
        script[k] for k in ("features", "theta", "noise_scale", "theta_bound")
    )
    (T, M), d = script["noise"].shape, len(theta)
    B = T * np.log(M * T) / (d * M) if threshold is None else threshold
    delta = 1 / (M * M * T)
    s, p = {
        "delayed": (sigma, delta / 3),
        "exact": (sigma, delta),
        "hidden": (np.sqrt(4 + sigma**2), delta / 2),
    }[mode]
    W_syn, U_syn, W, U = np.zeros((d, d)), np.zeros(d), np.zeros((M, d, d)), np.zeros((M, d))
    t_last, V_last, rows, syncs, seen = 0, np.eye(d), [], [], {}

    def log_det(matrix):
        return np.linalg.slogdet(matrix)[1]

    for t in range(1, T + 1):
        signal = False
        for i in range(M):
            at = (t - 1, i) if script["contexts"].ndim == 2 else t - 1
            mu, c = script["forecasts"][at], script["contexts"][at]
            psi = np.einsum("c,ckd->kd", mu, phi)
            z = phi[c] if mode == "exact" else psi
            V = np.eye(d) + W_syn + W[i]
            inverse = np.linalg.inv(V)
            beta = s * np.sqrt(log_det(V) - 2 * np.log(p)) + bound
            x = np.argmax(
                [v @ inverse @ (U_syn + U[i]) + beta * np.sqrt(v @ inverse @ v) for v in z]
            )
            means = phi[c] @ theta
            y = means[x] + script["noise"][t - 1, i]
            regrets = means[np.argmax(psi @ theta)] - means[x], max(z @ theta) - z[x] @ theta
            rows.append([t, i, x, y, *regrets, max(means) - means[x]])

            seen[t, i] = psi[x] if mode == "hidden" else phi[c, x], y
            if t > delay:
                u, y = seen[t - delay, i]
                W[i] += np.outer(u, u)
                U[i] += u * y
            signal |= (log_det(np.eye(d) + W_syn + W[i]) - log_det(V_last)) * (t - t_last) >= B
        if signal:
            W_syn, U_syn = W_syn + W.sum(0), U_syn + U.sum(0)
            W[:], U[:] = 0, 0
            t_last, V_last = t, np.eye(d) + W_syn
            syncs.append(t)
    return np.array(rows), syncs, np.linalg.solve(np.eye(d) + W_syn, U_syn)


def ridge(features, rewards, penalty=1.0):
    features = np.asarray(features, dtype=float)
    gram = features.T @ features + penalty * np.eye(features.shape[1])
    return np.linalg.solve(gram, features.T @ np.asarray(rewards, dtype=float))
