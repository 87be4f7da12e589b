"""Many runs: dispatch, convergence tables and figures."""
