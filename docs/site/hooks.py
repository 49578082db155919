"""What MkDocs needs beyond docs/, so that the same pages read well in a clone and on the site.

The README is the site's first page. Any other file of the repository to which a page links is
taken into the site, a script as a listing. The API reference has a page for each public module.
"""

import fnmatch
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files, InclusionLevel
from pygments.formatters import HtmlFormatter

PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LISTED = {".py": "python", ".toml": "toml"}
# Objects that users are handed, but have no need to import.
RETURNED = [
    "sdpgym.envs.env.ProblemEnv",
    "sdpgym.envs.vector.ProblemVectorEnv",
    "sdpgym.evaluation.episodes.Evaluation",
    "sdpgym.evaluation.comparison.Comparison",
    "sdpgym.evaluation.rows.Row",
    "sdpgym.evaluation.regret.Regret",
]
# Code is matched first, so that what looks like a link within it is passed over.
LINK = re.compile(r"^```.*?^```|`[^`\n]*`|(?<=\]\()(?![a-z]+:)(?P<path>[^)#\s]+)", re.M | re.S)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    root = Path(config.config_file_path).parent
    waiting = [*PAGES, *(f"docs/{page.src_uri}" for page in files.documentation_pages())]
    seen = set(waiting)
    for source in waiting:
        content = contents(root, source)
        if source.endswith(".md"):
            content, linked = relinked(content, source, root)
            waiting += sorted(linked - seen)
            seen |= linked
        add(files, config, place_of(source, root), content)
    for place, text in reference(contents(root, "docs/api.md")):
        add(files, config, place, text)
    add(files, config, "site/code.css", HtmlFormatter().get_style_defs(".highlight"))
    config.nav = expanded(config.nav, [page.src_uri for page in files.documentation_pages()])
    return files


def add(files: Files, config: MkDocsConfig, place: str, content: str | bytes) -> None:
    if known := files.get_file_from_path(place):
        known.content_string = content
        return
    level = (
        InclusionLevel.NOT_IN_NAV if place.startswith("repository/") else InclusionLevel.INCLUDED
    )
    files.append(File.generated(config, place, content=content, inclusion=level))


def place_of(source: str, root: Path) -> str:
    """Where a file or a folder of the repository lies in the site."""
    if source in PAGES or source.startswith("docs/"):
        return PAGES.get(source, source.removeprefix("docs/"))
    # A page keeps its own suffix in its name, or report.md would be built over report.html.
    as_page = (root / source).is_dir() or Path(source).suffix in (*LISTED, ".md")
    return f"repository/{source}" + ".md" * as_page


def contents(root: Path, source: str) -> str | bytes:
    """A page's text, a script or a folder as a page, or any other file as it is."""
    path = root / source
    if path.is_dir():
        names = "".join(f"- `{entry.name}`\n" for entry in sorted(path.iterdir()))
        return f"# {source}\n\nThis folder of the repository holds:\n\n{names}"
    if path.suffix in LISTED:
        return f"# {source}\n\n````{LISTED[path.suffix]}\n{path.read_text('utf-8')}````\n"
    return path.read_text("utf-8") if path.suffix == ".md" else path.read_bytes()


def relinked(text: str, source: str, root: Path) -> tuple[str, set[str]]:
    """A page with its links as the site needs them, and the files outside docs/ that they name."""
    outside, folder = set(), posixpath.dirname(place_of(source, root))

    def moved(match: re.Match[str]) -> str:
        if not match["path"]:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match["path"]))
        if target.startswith(("..", "/")) or not (root / target).exists():
            raise PluginError(f"{source} links to {match['path']}, which the repository lacks.")
        if not target.startswith("docs/"):
            outside.add(target)
        return posixpath.relpath(place_of(target, root), folder or ".")

    return LINK.sub(moved, text), outside


def reference(api: str) -> Iterator[tuple[str, str]]:
    """A page for each module of api.md, on which mkdocstrings explains each of its names."""
    sections = {
        module: [f"{module}.{name}" for name in re.findall(r"^- `(\w+)", entries, re.M)]
        for module, entries in re.findall(r"^## (\S+)\n(.*?)(?=^## |\Z)", api, re.M | re.S)
    }
    for module, names in sections.items():
        own = (name for name in names if name not in sections)  # a module has a page of its own
        yield f"reference/{module}.md", "\n\n".join([f"# `{module}`", *(f"::: {n}" for n in own)])
    title = "# Returned objects\n\nThe package makes these, and so does not export their classes."
    yield "reference/returned.md", "\n\n".join([title, *(f"::: {name}" for name in RETURNED)])


def expanded(nav: list[dict[str, list]], pages: list[str]) -> list[dict[str, list]]:
    """The navigation, with each pattern replaced by the pages that no other entry names."""
    entries = [entry for section in nav for own in section.values() for entry in own]
    named = {next(iter(entry.values())) if isinstance(entry, dict) else entry for entry in entries}

    def matching(entry: str | dict[str, str]) -> list:
        if isinstance(entry, dict) or "*" not in entry:
            return [entry]
        found = (page for page in fnmatch.filter(pages, entry) if page not in named)
        return [page for page in found if page.count("/") == entry.count("/")]

    return [
        {title: [page for entry in own for page in matching(entry)]}
        for section in nav
        for title, own in section.items()
    ]
