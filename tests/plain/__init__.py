"""Plain numpy twins of the chain's kernels. Each takes its kernel's arguments, and changes in place what it changes."""

#: Each kernel, with its twin and how far apart the two may be, as a fraction of a result's largest value.
TWINS = {}
FLOAT32 = 1e-5  # that fraction, where float32 is summed


def twin_of(kernel, within=1e-9):
    def register(plain):
        TWINS[kernel] = plain, within
        return plain

    return register
