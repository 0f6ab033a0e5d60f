"""Frames shaped like a comparison's, from NumPy's own errors."""

import numpy as np
import polars as pl

TRUTH = 0.5
NAMES = ["ips", "snips", "dr", "truncated", "beta_ips", "empirical_likelihood", "_mine", "$5 and $6"]
NAMES += ["doubly robust with optimistic shrinkage", "switch_dr(threshold=100)", "mips", "a name that goes on " * 4]

#: The first value of each is the default.
FACTORS = {
    "rounds": [1000, 250, 4000, 16000],
    "logging_exploration_rate": [0.1, 0.0, 0.001, 0.01, 1.0],
    "reward": ["binary", "gaussian", "heavy_tailed"],
    "target_sharpness": [1.0, -3.0, 0.0, np.inf],
    "action_weights": ["[1, 2]", "[0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]", None],
}


def repetitions(estimators=3, factors=2, logs=200):
    """Every third estimator has no bias. The default has the same estimates under every factor."""
    varied = dict(list(FACTORS.items())[:factors])
    default = {name: values[0] for name, values in varied.items()}

    blocks = []
    for number, (factor, values) in enumerate(varied.items()):
        for level, value in enumerate(values):
            setting = default | {factor: value}
            rng = np.random.default_rng([number, level] if level else 0)
            spread = rng.uniform(0.7, 1.5) / setting["rounds"] ** 0.5
            for index, name in enumerate(NAMES[:estimators]):
                errors = spread / (1 + index / 3) * rng.standard_t(5, logs) + 0.003 * index * (index % 3)
                columns = {"scenario": f"{factor}={value}", "varied": factor, **setting, "repetition": np.arange(logs)}
                blocks.append(pl.DataFrame(columns | {"estimator": name, "estimate": TRUTH + errors}))
    return pl.concat(blocks, how="vertical_relaxed").with_columns(target_value=TRUTH)


def summed(logs):
    """The table of these repetitions."""
    error = pl.col("estimate") - TRUTH
    terms = {"bias": error, "mse": error**2, "variance": (error - error.mean()) ** 2}
    columns = []
    for name, term in terms.items():
        columns += [term.mean().alias(name), (term.std() / pl.len().sqrt()).alias(f"{name}_se")]

    keys = logs.drop("repetition", "estimate", "target_value").columns
    table = logs.group_by(keys, maintain_order=True).agg(columns)
    relative = pl.col("mse") / pl.col("mse").first().over("scenario")
    return table.with_columns(relative_mse=relative, relative_mse_se=0.01, effective_sample_size=99.0, reliable=True)
