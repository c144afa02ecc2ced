"""Plain numpy versions of the chain's kernels. Each takes its kernel's arguments, and does to them what it does."""

#: Each kernel, with its plain version and how far apart the two may be, as a share of a result's largest value.
HELD = {}


def holds(kernel, within=1e-9):
    def register(plain):
        HELD[kernel] = plain, within
        return plain

    return register
