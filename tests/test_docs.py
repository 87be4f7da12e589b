"""The manual's examples run, and its pages agree with the product."""

import re
import tomllib

import pytest
from helpers import ROOT, execute, python

import parswsh
from parswsh import eigen, plot, run, sweep
from parswsh.campaign.sweep_file import read_members
from parswsh.cases.keys import KEYS, PRESETS
from parswsh.prescribed.formula.expression import FUNCTIONS

DOCS, EXAMPLES = ROOT / "docs", ROOT / "docs" / "examples"
PAGES = {page: page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *sorted(DOCS.glob("*.md")))}


def blocks(language):
    """Every block of the manual in one language, named after its page."""
    found = {page: re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL) for page, text in PAGES.items()}
    return [pytest.param(block, id=f"{page.stem}-{i}") for page in found for i, block in enumerate(found[page])]


def last_words(*arguments, ranks=None):
    return [float(line.split()[-1]) for line in execute(python(*arguments, ranks=ranks)).stdout.splitlines()]


def test_the_first_transform():
    assert (EXAMPLES / "first_transform.py").read_text() in PAGES[DOCS / "library.md"]
    assert last_words(EXAMPLES / "first_transform.py") == pytest.approx([2, 0], abs=1e-14)


def test_the_cubic_equation_conserves_charge_on_one_rank_and_on_three():
    (drift, value), (parallel_drift, parallel_value) = (
        last_words(EXAMPLES / "cubic_dirac.py", ranks=n) for n in (None, 3)
    )
    assert max(abs(drift), abs(parallel_drift)) < 1e-9
    assert parallel_value == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize("ranks", [None, 3])
def test_maxwells_equations_match_their_closed_form(ranks):
    estimate, error = last_words(EXAMPLES / "maxwell.py", ranks=ranks)
    assert error < 2 * estimate < 2e-8


@pytest.mark.parametrize("block", blocks("python"))
def test_a_python_example_runs_with_no_warning(block, capsys):
    exec(block, {"__name__": "__main__"})
    assert capsys.readouterr().out


@pytest.mark.parametrize("block", blocks("toml"))
def test_an_example_case_or_sweep_is_valid(block, tmp_path):
    if "vary" in tomllib.loads(block):
        (tmp_path / "sweep.toml").write_text(block, encoding="utf-8")
        assert all(isinstance(member.case, parswsh.Case) for member in read_members(tmp_path / "sweep.toml"))
    elif "time.end" in (case := parswsh.Case(**tomllib.loads(block))).settings:
        shorter = case.replace(time={"end": 0.05, "tolerance": 1e-8}, output={"snapshots": 1})
        assert parswsh.solve(shorter).charge_drift < 1e-6
    else:
        assert len(parswsh.eigenmodes(case, count=2)) == 2


def test_every_name_is_documented():
    def flags(command):
        return re.findall(r"--[a-z-]+", command._parser().format_usage())

    methods = [name for kind in (parswsh.Field, parswsh.Transform) for name in vars(kind) if name[0] != "_"]
    for pages, names in [
        ("case-file", [*KEYS, *PRESETS]),
        ("formulas", FUNCTIONS),
        ("running", flags(run)),
        ("eigenmodes running", flags(eigen)),
        ("sweeps running", flags(sweep)),
        ("pictures", flags(plot)),
        ("library", methods),
        ("library solver eigenmodes", parswsh.__all__),
    ]:
        text = "".join(PAGES[DOCS / f"{page}.md"] for page in pages.split())
        assert [name for name in names if name not in text] == []


def test_every_link_leads_somewhere():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]+))?\)", text):
            linked = (page.parent / target).resolve() if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", PAGES[linked], re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], anchor


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES if page.parent == DOCS and page.name not in PAGES[ROOT / "README.md"]] == []
