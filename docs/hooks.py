"""MkDocs hooks. They run the tutorials, and make the repository's Markdown a site that fetches nothing."""

import html
import logging
import posixpath
import re
import tempfile
from pathlib import Path
from typing import Any

import examples
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parent.parent
log = logging.getLogger("mkdocs.hooks")
ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"\[(?P<text>[^\[\]]+)\]\((?!\w+:)(?P<target>[^)#]+)(?P<anchor>#[^)]*)?\)")
REPORT = re.compile(r'^fit\.report\("(\w+-report\.html)".*\n```\n', re.MULTILINE)
MATHEMATICS = re.compile(r'(?P<tag><(?P<element>span|div) class="arithmatex">)\\[(\[](?P<latex>.*?)\\[)\]](?=</)', re.S)


def on_files(files: Files, config: Any) -> Files:
    """Add the root's pages, and a copy of each file outside docs/ that a page links to."""
    pages = [*ROOT_PAGES, *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    linked = {_target(page, link) for page in pages for link in LINK.finditer((ROOT / page).read_text("utf-8"))}
    for path in sorted(linked | set(ROOT_PAGES)):
        if not path.startswith("docs/") and (ROOT / path).is_file():
            files.append(File.generated(config, _in_site(path), abs_src_path=str(ROOT / path)))
    for page in examples.IN_THE_BUILD:
        _run(page, files, config)
    return files


def _run(page: Path, files: Files, config: Any) -> None:
    """Warn if a page's numbers are stale, which fails a strict build. The site gets the fresh pictures and reports."""
    with tempfile.TemporaryDirectory() as folder:
        fresh = examples.run(page, Path(folder))
        for line in examples.stale_lines(page, fresh):
            log.warning(f"{page.name} now prints {line!r}. Run python docs/examples.py on it, and reread it.")
        for number in examples.unsupported_numbers(fresh) if page.parent == examples.DOCS else ():
            log.warning(f"{page.name} quotes {number}, which none of its examples prints.")
        for made in [*Path(folder).glob("*.png"), *Path(folder).glob("*.html")]:
            name = f"pictures/{made.name}" if made.suffix == ".png" else made.name
            if committed := files.get_file_from_path(name):
                files.remove(committed)
            files.append(File.generated(config, name, content=made.read_bytes()))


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

    # Only the site has the reports that the tutorials write.
    return REPORT.sub(r"\g<0>\n[Open that report.](\1)\n", LINK.sub(moved, markdown))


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
