"""The words that files use, in many languages, by section and meaning."""

import tomllib
from pathlib import Path

WORDS: dict[str, dict[str, list[str]]] = {
    section: {name: " ".join(lines).split() for name, lines in entries.items()}
    for section, entries in tomllib.loads(
        (Path(__file__).parents[1] / "data" / "words.toml").read_text("utf-8")
    ).items()
}
