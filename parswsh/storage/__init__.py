"""The result file: named fields and series, with no physics.

`contents` says what a file holds, and `tables` how that is cut into rows and checksummed. `skeleton` makes a file,
`writers` fill it, and `header` and `reader` read it back. A run uses `stores` and a user `result`.
"""
