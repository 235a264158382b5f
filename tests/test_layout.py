"""The shape of the package (docs/development.md)."""

import ast
import doctest
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest
from gnuradio import rlchest as blocks

import rlchest
from rlchest.links import catalogue

PACKAGE = Path(rlchest.__file__).parent
ROOT = Path(__file__).parents[1]
ROWS = [
    ["cli", "__main__"],
    ["blocks", "flowgraphs"],
    ["diagnosis", "sensing"],
    ["simulation", "recordings"],
    ["transfer"],
    ["links", "wifi"],
    ["grid"],
    ["waveform"],
    ["estimation"],
    ["detection", "coding", "modulation"],
    ["runtime", "arguments", "arrays", "errors", "__init__", "__version__"],
]
ROW_OF = {name: row for row, names in enumerate(ROWS) for name in names}

SOURCES = list(PACKAGE.rglob("*.py"))


def imports(path):
    """All of them, also those in functions and under ``TYPE_CHECKING``."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_each_folder_imports_only_from_its_row_and_those_below():
    for path in SOURCES:
        row = ROW_OF[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for top, *rest in imports(path):
            assert top != "rlchest" or ROW_OF[rest[0]] >= row, f"{path} imports {rest[0]}"
            assert top not in ("gnuradio", "pmt") or row == ROW_OF["blocks"], f"{path} imports {top}"


def test_a_folder_can_be_taken_in_at_a_glance():
    sizes = Counter(path.parent for path in SOURCES if path.name != "__init__.py")
    assert {folder: size for folder, size in sizes.items() if size > 18} == {}


def test_examples_import_only_public_names():
    examples = list((ROOT / "examples").rglob("*.py"))
    used = {tuple(parts) for path in examples for parts in imports(path) if parts[0] == "rlchest"}
    for path in examples:
        attributes = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute))
        used |= {("rlchest", node.attr) for node in attributes if ast.unparse(node.value) == "rlchest"}
    public = {("rlchest",), *(("rlchest", name) for name in (*rlchest.__all__, *blocks.__all__))}
    assert len(used) > 3
    assert used - public == set()


def test_the_pages_that_the_code_cites_exist():
    files = [*SOURCES, *(path for folder in ("grc", "examples", "benchmarks") for path in (ROOT / folder).glob("*.*"))]
    cited = {page for path in files for page in re.findall(r"docs/[\w/-]+\.md", path.read_text(errors="ignore"))}
    assert len(cited) > 10
    assert [page for page in cited if not (ROOT / page).exists()] == []


def test_the_files_that_the_manual_cites_exist():
    text = " ".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
    cited = {path for path in re.findall(r"`([\w/]+/\w+\.py)`", text) if path.split("/")[0] in ROW_OF}
    assert len(cited) > 10
    assert [path for path in cited if not (PACKAGE / path).exists()] == []


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


def test_no_module_imports_itself_through_others():
    modules = {module_of(path): path for path in SOURCES}
    graph = {
        name: {
            next((each for each in (".".join(parts), ".".join(parts[:-1])) if each in modules), "")
            for parts in imports(path)
            if parts != ["rlchest", "__version__"]  # a constant, which the package sets before any import
        }
        for name, path in modules.items()
    }
    assert "rlchest.links.link" in graph["rlchest.links.catalogue"]
    graphlib.TopologicalSorter(graph).prepare()  # its error lists the circle


def test_only_a_link_reads_its_private_members():
    kinds = {type(rlchest.load_link(name)) for name in catalogue.PRESETS}
    private = {name for kind in kinds for name in dir(kind) if re.match("_[a-z]", name)}
    assert "_receive" in private
    reads = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}: {ast.unparse(node)}"
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr in private and ast.unparse(node.value) != "self"
    ]
    assert reads == []


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs" / "reference" / "library.md").read_text()
    for name in rlchest.__all__:
        assert getattr(rlchest, name).__doc__
        assert f"`{name}" in manual


def test_the_examples_in_docstrings_hold():
    assert doctest.testmod(catalogue) == (0, 1)


@pytest.mark.parametrize("page", ["reference/library.md", "waveform.md"])
def test_a_page_of_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testfile(str(ROOT / "docs" / page), module_relative=False)
    assert results.attempted
    assert not results.failed


def prose(page):
    """A page's text without its code blocks, where a comment looks like a heading."""
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    """GitHub's anchors for a page's headings. A repeated heading gets -1, -2 and so on."""
    headings = re.findall(r"^#+ (.+)", prose(page), flags=re.MULTILINE)
    names = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {f"{name}-{repeat}" if repeat else name for name in names for repeat in range(names.count(name))}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links_between_pages_lead_somewhere(page):
    links = re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', prose(page))
    assert [link for link in links if not leads_somewhere(page, link)] == []
