"""MkDocs hooks that make a site of the pages, which are written to be read in the checkout."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import psjax

ROOT = Path(__file__).parent.parent
# From a link in the checkout to the same link in the site, where docs/ is the top folder.
LINKS = {
    "](docs/": "](",
    "](../docs/": "](../",
    "](../../docs/": "](../../",
    "](../experiments/": "](experiments/",
}
FIRST = "minimize", "Problem", "ElementGroup", "ResidualGroup", "ConstraintGroup", "Result"


def on_files(files, config):
    """Add the README, what the pages link to in experiments/, and a page of all docstrings."""
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for path in sorted((ROOT / "experiments").rglob("*")):
        if path.suffix in (".md", ".png", ".py", ".csv"):
            name = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, name, abs_src_path=str(path)))
    files.append(File.generated(config, "api.md", content=docstrings()))
    return files


def docstrings():
    lines = ["# Docstrings"]
    for module in (psjax, psjax.problems, psjax.study):
        lines.append(f"## {module.__name__}")
        for name in [*FIRST * (module is psjax), *(n for n in module.__all__ if n not in FIRST)]:
            if callable(value := getattr(module, name)):
                lines.append(
                    f"::: {value.__module__}.{value.__qualname__}\n"
                    f"    options: {{heading: {module.__name__}.{name}, toc_label: {name}}}"
                )
    return "\n\n".join(lines)


def on_page_markdown(markdown, **_):
    """Formulas become MathML here, so that the site needs no script from elsewhere."""
    for old, new in LINKS.items():
        markdown = markdown.replace(old, new)
    return re.sub(
        r"^```math\n(.*?)^```",
        lambda found: f"<div>{convert(found[1], display='block')}</div>",
        markdown,
        flags=re.S | re.M,
    )
