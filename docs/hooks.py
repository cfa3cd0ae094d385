"""Makes the README the site's first page, adds the examples, and lists the public names."""

import ast
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_config(config):
    """The pages come in the order of the README's table."""
    pages = re.findall(r"^\| \[(.*?)\]\(docs/(.*?)\)", _text("README.md"), re.M)
    config.nav = [{"Home": "index.md"}, *({title: page} for title, page in pages)]


def on_files(files, config):
    home = _text("README.md").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    for path in sorted((ROOT / "examples").glob("*.py")):
        page = f"# {path.name}\n\n```python\n{path.read_text('utf-8')}```\n"
        files.append(File.generated(config, f"examples/{path.stem}.md", content=page))


def on_page_markdown(markdown, **_):
    names = [name for module in ("kfjlt_jax", "kfjlt_jax.estimators") for name in _public(module)]
    markdown = markdown.replace("<!-- every public name -->", "\n".join(f"::: {n}" for n in names))
    return re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)


def _public(module):
    """Read without importing, so that the estimators' extra is not needed."""
    listed = _text(f"{module.replace('.', '/')}/__init__.py").partition("__all__ = ")[2]
    return [f"{module}.{name}" for name in ast.literal_eval(listed)]


def _text(path):
    return (ROOT / path).read_text("utf-8")
