"""`python -m gpso_jax` is the `gpso` command."""

import sys

from gpso_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
