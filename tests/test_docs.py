"""The manual's commands, snippets and examples run."""

import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest

from bayesfault._config.model_file import validated

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def follow(page, cli):
    for line in "".join(blocks(page, "console")).splitlines():
        status, _, errors = cli(*shlex.split(line.removeprefix("$ bayesfault")))
        assert status == 0, errors
    for snippet in blocks(page, "python"):
        exec(snippet, {})


def test_the_reference_pages_are_up_to_date():
    for name, text in runpy.run_path(ROOT / "docs/generate.py")["PAGES"].items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == text(), "run `make docs`"


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "toml")], ids=lambda p: p.name)
def test_the_model_files_in_the_manual_are_valid(page):
    for text in blocks(page, "toml"):
        settings = validated(tomllib.loads(text))
        assert settings.data or settings.pins


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["README.md", *(f"docs/{n}.md" for n in ("posterior", "kappa", "uncertainty", "pymc"))]
)
def test_the_commands_of_a_page_run(cli, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(ROOT / name, cli)
    assert list(tmp_path.rglob("*.json"))


@pytest.mark.slow
def test_the_tutorial_runs_on_a_real_ndk_file(cli, real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("events.ndk").symlink_to(real_data / "catalogues/gcmt/chile.ndk")
    Path("region.toml").write_text(blocks(ROOT / "docs/tutorial.md", "toml")[0])
    Path("points.csv").write_text("lon,lat\n-72,-33\n")
    follow(ROOT / "docs/tutorial.md", cli)
    assert 15 < float(Path("depths.csv").read_text().splitlines()[1].split(",")[2]) < 40


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("posterior", "depth_q95_km"),
        ("uncertainty", "90% intervals held the truth"),
        ("compare_kappa", "κ = 16"),
        ("own_operator", r"The mean error is 0\.[0-3]"),
        ("own_surface_prior", r"true radius is 100 km; found (9|10)\d km"),
        ("own_dataset", r"from 0\.[3-9]\d km to 0\.[0-2]\d km"),
    ],
)
def test_an_example_runs(name, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / f"examples/{name}.py")
    assert re.search(expected, capsys.readouterr().out)
