import pytest

from parswsh.transform.kernels import compiled as compiled_kernel


@pytest.fixture
def kernel(kernel, monkeypatch):
    """As elsewhere, but AVX-512 does small sums too, since the edge cases are there."""
    monkeypatch.setattr(compiled_kernel, "LEAST_LMAX2_FOR_AVX512", 0)
    return kernel
