"""Where double clipping wins: the factorial studies, lists, and the contest of all estimators."""

import functools
from typing import NamedTuple

import polars as pl

import dcips_jax as dc
from dcips_jax.studies.spec.study import default_suite
from dcips_jax.studies.spec.study_file import BUNDLED, read_study_file

# Over the grid of one setting, the least MSE of cIPS, of dcIPS at L = U, and of dcIPS.
_BEST_CIPS = pl.col("cips_mse").min()
_BEST_EQUAL = pl.col("mse").filter(pl.col("upper") == pl.col("lower")).min()
_BEST_DCIPS = pl.col("mse").min()

_REGION_GRID = "1:100:40"


class _Factor(NamedTuple):
    """A bundled study that varies one parameter."""

    file: str
    title: str
    varied: str  # The parameter.
    shown: str  # The column that stands for it in the figure.


_FACTORS = (
    _Factor(
        file="rounds.toml",
        title="Rounds $n$",
        varied="rounds",
        shown="rounds",
    ),
    _Factor(
        file="divergence.toml",
        title="Sharpness of the target policy",
        varied="target_sharpness",
        shown="target_sharpness",
    ),
    _Factor(
        file="sparsity.toml",
        title="Reward rate under logging",
        varied="reward_threshold",
        shown="logging_value",
    ),
)


def when_it_wins(seed: int) -> pl.DataFrame:
    """For each level of each factor, the least MSE of dcIPS relative to the least of cIPS."""
    tables = []
    for factor in _FACTORS:
        table = dc.sweep(BUNDLED / factor.file, seed=seed).table
        settings = table.group_by("scenario", factor.varied, maintain_order=True)
        best = settings.agg(
            level=pl.col(factor.shown).first().cast(float),
            best_cips=_BEST_CIPS,
            best_equal=_BEST_EQUAL,
            best_dcips=_BEST_DCIPS,
        )

        best = best.drop(factor.varied).with_columns(
            equal_over_cips=pl.col("best_equal") / pl.col("best_cips"),
            free_over_cips=pl.col("best_dcips") / pl.col("best_cips"),
        )
        tables.append(best.select(pl.lit(factor.title).alias("factor"), pl.all()))
    return pl.concat(tables)


def less_biased(seed: int) -> pl.DataFrame:
    """The population's biases over (U, L), for rewards that rise, stay level and fall with the weight."""
    rising = [0.35, 0.25, 0.15, 0.05, -0.05, -0.15, -0.25, -0.35]
    environments = {
        "Reward rises with $w$": dc.LinearBandit(reward_weights=rising),
        "Reward is level": dc.LinearBandit(reward_weights=[0] * 8, reward_threshold=-1),  # It is always 1.
        "Reward falls with $w$": dc.LinearBandit(reward_weights=rising[::-1]),
    }
    table = dc.population_moments(environments, upper=_REGION_GRID, lower=_REGION_GRID, seed=seed).table
    return table.select("scenario", "upper", "lower", "upper_bias", "lower_bias")


def lists(seed: int) -> pl.DataFrame:
    """For rankings and slates, MSE relative to the best cIPS. The sweep and the comparison share logs."""
    study = read_study_file(BUNDLED / "lists.toml")
    grid = study.pop("grid")
    estimators = study.pop("estimators")

    swept = dc.sweep(study, grid=grid, seed=seed).table
    settings = swept.group_by("scenario", "logging_sharpness", maintain_order=True)
    best = settings.agg(best_cips=_BEST_CIPS, best_dcips=_BEST_DCIPS)
    best = best.rename({"scenario": "structure", "logging_sharpness": "sharpness"})

    compared = dc.compare(study, estimators=estimators, seed=seed).table
    rivals = compared.pivot("estimator", index="scenario", values="mse").drop("scenario")
    table = best.hstack(rivals).with_columns(pl.exclude("structure", "sharpness") / pl.col("best_cips"))

    # Slates and rankings each have their own way to normalise a list as a whole.
    is_slate = pl.col("structure").str.starts_with("Slate")
    snips_whole = pl.when(is_slate).then("snips_slate").otherwise("snips_pooled")
    table = table.with_columns(
        snips_whole=snips_whole,
        unclipped="ips",
        unclipped_reliable=compared.filter(estimator="ips")["reliable"],
    )
    return table.drop("ips", "snips_slate", "snips_pooled")


@functools.cache
def field(seed: int, estimators: tuple[str, ...] = ("all",)) -> pl.DataFrame:
    """The estimators on the three bundled families of clean scenarios, each at its own seed plus `seed`."""
    studies = {
        "suite": default_suite(),
        "confirmation": read_study_file(BUNDLED / "confirmation.toml"),
        "production": read_study_file(BUNDLED / "production.toml"),
    }

    tables = []
    for name, study in studies.items():
        table = dc.compare(study, estimators=estimators, lift=True, seed=study["seed"] + seed).table
        tables.append(table.select(pl.lit(name).alias("study"), pl.all()))
    return relative_to_beta_ips(pl.concat(tables, how="diagonal"), setting=["study", "scenario"])


def relative_to_beta_ips(table: pl.DataFrame, setting: list[str]) -> pl.DataFrame:
    """Add each row's MSE over that of beta-IPS in its setting, and whether beta-IPS is reliable there."""

    def of_beta_ips(column: str) -> pl.Expr:
        return pl.col(column).filter(estimator="beta_ips").first().over(setting)

    return table.with_columns(
        mse_over_beta_ips=pl.col("mse") / of_beta_ips("mse"),
        beta_ips_reliable=of_beta_ips("reliable"),
    )


def suite(seed: int) -> pl.DataFrame:
    """The default suite's rows of `field`, with the columns of a plain comparison."""
    table = field(seed).filter(study="suite").drop("study")
    last = table.columns.index("repetitions")
    return table.select(*table.columns[: last + 1], "reliable")


def factors(seed: int) -> pl.DataFrame:
    """The manual's example of an experimental section."""
    return dc.compare(BUNDLED / "factors.toml", seed=seed, keep_estimates=False).table


def frontier(seed: int) -> pl.DataFrame:
    """Each estimator's average and worst MSE relative to beta-IPS, on the held-out scenarios where that is reliable."""
    held_out = field(seed).filter("held_out", "beta_ips_reliable")
    is_production = pl.col("study") == "production"
    families = {
        "All held-out": held_out,
        "Production-like": held_out.filter(is_production),
        "The others": held_out.filter(~is_production),
    }

    ratio = pl.col("mse_over_beta_ips")
    geometric_mean = ratio.log().mean().exp()

    tables = []
    for name, rows in families.items():
        estimators = rows.group_by("estimator", maintain_order=True)
        scores = estimators.agg(
            scenarios=pl.len(),
            average=geometric_mean,
            worst=ratio.max(),
            reliable=pl.col("reliable").all(),
        )
        tables.append(scores.select(pl.lit(name).alias("family"), pl.all()))
    return pl.concat(tables)
