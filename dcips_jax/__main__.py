"""`python -m dcips_jax` is the `dcips` command."""

from dcips_jax.cli import main

if __name__ == "__main__":
    main()
