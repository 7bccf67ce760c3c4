"""MkDocs hooks: the folders beside docs/ become pages, so that links to them work on the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PAGES = {"examples": "example-scripts.md", "pipelines": "pipeline-files.md"}
LANGUAGES = {".py": "python", ".toml": "toml"}


def on_files(files, config):
    for folder, page in PAGES.items():
        sections = [
            f"## {path.name}\n\n```{LANGUAGES[path.suffix]}\n{path.read_text('utf-8')}```"
            for path in sorted((ROOT / folder).iterdir())
            if path.suffix in LANGUAGES
        ]
        files.append(File.generated(config, page, content="\n\n".join([f"# {folder}/", *sections])))


def on_page_markdown(markdown, **_):
    def to_page(link):
        anchor = "#" + link[2].replace(".", "") if link[2] else ""
        return f"]({PAGES[link[1]]}{anchor})"

    return re.sub(rf"\]\(\.\./({'|'.join(PAGES)})/?([^)]*)\)", to_page, markdown)
