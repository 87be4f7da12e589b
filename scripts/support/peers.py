"""Round trips of parswsh and of other libraries, each as an action to time.

The others have no half-integer spin, so they do the same amount of work at spin 1 and lmax + 1/2.
"""

import contextlib
import io
from fractions import Fraction

import numpy as np

from support.timing import noise


def whole_degree(lmax):
    return int(Fraction(lmax) + Fraction(1, 2))


def round_trip(transform, fields=1):
    a = noise(fields, len(transform.l))
    f, back = transform.backward(a), np.empty_like(a)
    return lambda: transform.forward(transform.backward(a, out=f), out=back)


def ducc0_round_trip(lmax):
    """The yardstick: on its Gauss grid, and one thread."""
    import ducc0

    degree = whole_degree(lmax)
    alm = noise(2, (degree + 1) * (degree + 2) // 2)
    back, values = alm.copy(), np.zeros((2, degree + 1, ducc0.fft.good_size(2 * degree + 1, True)))
    options = {"spin": 1, "lmax": degree, "geometry": "GL", "nthreads": 1, "map": values}
    return lambda: (ducc0.sht.synthesis_2d(alm=alm, **options), ducc0.sht.analysis_2d(alm=back, **options))


def optional_peers(lmax):
    """SHTns and spinsfast, by name, where they are installed."""
    degree, peers = whole_degree(lmax), {}
    with contextlib.suppress(ImportError), contextlib.redirect_stdout(io.StringIO()):
        import shtns

        sh = shtns.sht(degree, nthreads=1)
        sh.set_grid(flags=shtns.sht_gauss | shtns.SHT_THETA_CONTIGUOUS)
        modes, values = [noise(sh.nlm) for _ in range(4)], [sh.spat_array() for _ in range(2)]
        peers["SHTns"] = lambda: (
            sh.SHsphtor_to_spat(*modes[:2], *values),
            sh.spat_to_SHsphtor(*values, *modes[2:]),
        )
    with contextlib.suppress(ImportError):
        import spinsfast

        if degree < 300:
            a, size = noise((degree + 1) ** 2), 2 * degree + 1
            peers["spinsfast"] = lambda: spinsfast.map2salm(spinsfast.salm2map(a, 1, degree, size, size), 1, degree)
    return peers
