"""The documentation's code runs, its links lead somewhere, and its reference is complete."""

import importlib.util
import inspect
import json
import re
import runpy
import sys
import types
from dataclasses import make_dataclass
from importlib.machinery import SourceFileLoader
from pathlib import Path

import pytest

import rbo_lightning as rbo
from rbo_lightning.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = importlib.util.module_from_spec(
        importlib.util.spec_from_loader("page", SourceFileLoader("page", str(page)))
    )
    monkeypatch.setitem(sys.modules, "page", script)
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), script.__dict__)


def test_getting_started_runs_from_the_command_line(tmp_path, monkeypatch):
    page = ROOT / "docs" / "getting-started.md"
    monkeypatch.chdir(tmp_path)
    Path("subspace.py").write_text(blocks(page, "python")[1], encoding="utf-8")
    Path("subspace.yaml").write_text(blocks(page, "yaml")[0], encoding="utf-8")
    command = blocks(page, "sh")[1].splitlines()[1].split()[1:]
    assert main([*command, "--trainer.max_steps", "2", "--trainer.limit_test_batches", "1"]) == 0
    (result,) = tmp_path.rglob("result.json")
    assert json.loads(result.read_text())["metrics"]["test/outer_loss"] > 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", text(page), flags=re.DOTALL | re.MULTILINE)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text(PAGES[0])] == []


def reference_generator(monkeypatch):
    """The hook that writes the site's reference. It needs mkdocs only to hand over its pages."""
    monkeypatch.setitem(sys.modules, "mkdocs.structure.files", types.SimpleNamespace(File=None))
    return runpy.run_path(str(ROOT / "docs" / "_site" / "api.py"))


def exported():
    packages = [rbo, *(x for name in rbo.__all__ if inspect.ismodule(x := getattr(rbo, name)))]
    return {
        f"{package.__name__.replace('_lightning', '')}.{name}": getattr(package, name)
        for package in packages
        for name in package.__all__
    }


def undocumented(monkeypatch):
    """The exported names that the generated reference leaves out, or shows without a docstring of their own."""
    pages, shown = reference_generator(monkeypatch)["pages"](), set()
    for title, content in pages.values():
        headings = re.findall(r'"heading": "(.*?)"', content)
        shown |= {title, *(x if "." in x else f"{title}.{x}" for x in headings)}
    return [
        name
        for name, thing in exported().items()
        # A dataclass without a docstring gets its signature for one.
        if name not in shown or not thing.__doc__ or thing.__doc__.startswith(f"{thing.__name__}(")
    ]


def test_every_exported_name_is_documented(monkeypatch):
    assert undocumented(monkeypatch) == []


@pytest.mark.parametrize(
    "thing", [0.5, lambda: None, make_dataclass("Bare", [])], ids=["constant", "function", "dataclass"]
)
def test_an_undocumented_name_is_found(thing, monkeypatch):
    monkeypatch.setattr(rbo.prox, "new", thing, raising=False)
    monkeypatch.setattr(rbo.prox, "__all__", [*rbo.prox.__all__, "new"])
    assert "rbo.prox.new" in undocumented(monkeypatch)


def test_the_advanced_page_lists_only_exported_names(monkeypatch):
    advanced = reference_generator(monkeypatch)["ADVANCED"]
    assert {f"{title}.{name}" for title in advanced for name in advanced[title].split()} <= set(exported())


def test_every_preset_is_on_the_page_of_methods():
    page = text(ROOT / "docs" / "methods.md")
    assert [name for name in rbo.methods.__all__ if f"`{name}`" not in page] == []
