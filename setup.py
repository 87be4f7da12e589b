"""The C extension, which setup.cfg cannot describe."""

import sysconfig
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("parswsh/transform/kernels/csrc")

# One wheel serves every Python from 3.11 on, through the limited API. Free-threaded Python has none.
LIMITED = not sysconfig.get_config_var("Py_GIL_DISABLED")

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
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if LIMITED else [],
    py_limited_api=LIMITED,
    # Without a compiler the NumPy kernel still gives right answers, and warns that it is slow.
    optional=True,
)

setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}} if LIMITED else {})
