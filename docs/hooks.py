"""MkDocs hooks, so that the same Markdown reads well in the repository and as a site that fetches nothing."""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parent.parent
ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"\[(?P<text>[^\[\]]+)\]\((?!\w+:)(?P<target>[^)#]+)(?P<anchor>#[^)]*)?\)")
MATHEMATICS = re.compile(r'(?P<tag><(?P<element>span|div) class="arithmatex">)\\[(\[](?P<latex>.*?)\\[)\]](?=</)', re.S)


def on_files(files: Files, config: Any) -> Files:
    """Add the root's pages, and a copy of each file outside docs/ that a page links to."""
    pages = [*ROOT_PAGES, *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    linked = {_target(page, link) for page in pages for link in LINK.finditer((ROOT / page).read_text("utf-8"))}
    for path in sorted(linked | set(ROOT_PAGES)):
        if not path.startswith("docs/") and (ROOT / path).is_file():
            files.append(File.generated(config, _in_site(path), abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Point each link at its file's place in the site. A folder has none, so only the link's text stays."""
    here = page.file.src_uri
    origin = next((path for path, name in ROOT_PAGES.items() if name == here), f"docs/{here}")

    def moved(link: re.Match[str]) -> str:
        path = _target(origin, link)
        if (ROOT / path).is_dir():
            return link["text"]
        relative = posixpath.relpath(_in_site(path), posixpath.dirname(here) or ".")
        return f"[{link['text']}]({relative}{link['anchor'] or ''})"

    return LINK.sub(moved, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """LaTeX becomes MathML, which browsers draw without a script."""

    def rendered(match: re.Match[str]) -> str:
        display = "block" if match["element"] == "div" else "inline"
        return match["tag"] + convert(html.unescape(match["latex"]), display=display)

    return MATHEMATICS.sub(rendered, content)


def _target(page: str, link: re.Match[str]) -> str:
    """A link's path from the repository's root."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link["target"]))


def _in_site(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return ROOT_PAGES.get(path, f"repository/{path}")
