"""`python -m dcips_jax` is the `dcips` command."""

from dcips_jax.cli import run

if __name__ == "__main__":
    run()
