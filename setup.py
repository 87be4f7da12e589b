"""The C extension, which setup.cfg cannot describe."""

from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("parswsh/transform/kernels/csrc")

kernel = Extension(
    "parswsh.transform.kernels._native",
    sources=sorted(map(str, SOURCES.glob("*.c"))),
    depends=sorted(map(str, SOURCES.glob("*.h"))),
    # No -march: login and compute nodes differ, so module.c chooses at run time.
    extra_compile_args=[
        "-O3",
        "-std=gnu11",
        "-ffp-contract=fast",
        "-fno-math-errno",
        "-fvisibility=hidden",
        "-Wno-psabi",
    ],
    py_limited_api=True,
    # Without a compiler the NumPy kernel still gives right answers, and warns that it is slow.
    optional=True,
)

setup(ext_modules=[kernel])
