"""The folder ``docs/generated``, which Git ignores."""

from pathlib import Path

DOCS = Path(__file__).parent.parent
ROOT = DOCS.parent


def write_pages(folder: str, pages: dict[str, str]) -> None:
    """Make these the only pages of a folder in ``generated``."""
    path = DOCS / "generated" / folder
    path.mkdir(parents=True, exist_ok=True)
    for old in path.iterdir():
        old.unlink()
    for name, text in pages.items():
        (path / name).write_text(text, "utf-8")


def toctree(entries: list[str], *options: str) -> str:
    """A table of contents in MyST's syntax."""
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])
