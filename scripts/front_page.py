"""An MkDocs hook, which makes the README the site's front page."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: MkDocsConfig) -> None:
    text = Path(config.docs_dir).with_name("README.md").read_text()
    text = re.sub(r"\[([^]]+)\]\((?!docs/|http)[^)]+\)", r"\1", text)  # the site lacks other files
    files.append(File.generated(config, "index.md", content=text.replace("](docs/", "](")))
