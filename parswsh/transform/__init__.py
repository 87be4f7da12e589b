"""`Transform`, `Field`, and the engine below them: plan, routes and kernels. No physics."""
