"""The result file: named fields, numbers and arrays, with no physics.

    contents, tables       what a file holds, and how that is cut into rows and checksummed
    skeleton, writers      make an empty file, and write rows in a safe order; `filling` stores many at once
    files, disk, lock      put a file in place in one move, if there is room and no other job writes it
    replacing              does that for a small file beside it, such as a picture
    header, reader         read a result back, for `opening`; `old_formats` translates earlier ones
    recovery               finds what is intact in a file that is resumed

A run hands its snapshots to `stores`, one by one. A spectrum is stored at once by `whole`, and until then keeps its
checkpoints through `work`. All of them give a `result`, from a file or from `memory`.
"""
