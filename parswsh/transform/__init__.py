"""`Transform` and `Field`, above the `engine` and its `kernels`. No physics."""
