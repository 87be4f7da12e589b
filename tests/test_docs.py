"""The manual's examples run, and its pages agree with the product."""

import re
import tomllib

import pytest
from helpers import ROOT, execute, python

import parswsh
from parswsh import plot, run, sweep
from parswsh.cases.keys import KEYS, PRESETS
from parswsh.prescribed.expression import FUNCTIONS

DOCS, EXAMPLES = ROOT / "docs", ROOT / "docs" / "examples"
PAGES = {page: page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *DOCS.glob("*.md"))}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[DOCS / page], re.DOTALL)


def last_words(*arguments, ranks=None):
    return [float(line.split()[-1]) for line in execute(python(*arguments, ranks=ranks)).stdout.splitlines()]


def test_the_first_transform():
    assert (EXAMPLES / "first_transform.py").read_text() in blocks("library.md", "python")
    assert last_words(EXAMPLES / "first_transform.py") == pytest.approx([2, 0], abs=1e-14)


def test_the_cubic_equation_conserves_charge_and_runs_unchanged_under_mpirun():
    (drift, value), (parallel_drift, parallel_value) = (
        last_words(EXAMPLES / "cubic_dirac.py", ranks=n) for n in (None, 2)
    )
    assert max(abs(drift), abs(parallel_drift)) < 1e-9
    assert parallel_value == pytest.approx(value, abs=1e-12)


def test_the_other_python_examples_run():
    for block in blocks("library.md", "python"):
        assert execute(python("-c", block)).stdout


def test_the_example_case_runs():
    case = parswsh.Case(**tomllib.loads(blocks("case-file.md", "toml")[0]))
    assert parswsh.solve(case.replace(time={"end": 0.05, "steps": 10})).charge_drift < 1e-6


def test_every_name_is_documented():
    flags = [re.findall(r"--[a-z-]+", command._parser().format_usage()) for command in (run, sweep, plot)]
    methods = [name for kind in (parswsh.Field, parswsh.Transform) for name in vars(kind) if name[0] != "_"]
    for page, names in [
        ("case-file.md", [*KEYS, *PRESETS]),
        ("formulas.md", FUNCTIONS),
        ("running.md", flags[0] + flags[2]),
        ("sweeps.md", flags[1]),
        ("library.md", [*parswsh.__all__, *methods]),
    ]:
        assert [name for name in names if name not in PAGES[DOCS / page]] == []


def test_every_link_leads_somewhere():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
