"""The search for small budgets: models of every output, and steps in a trust region."""
