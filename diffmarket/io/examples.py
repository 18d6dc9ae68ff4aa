"""The studies that ship with the package."""

from collections.abc import Iterable
from pathlib import Path

from diffmarket.errors import InputError, unknown
from diffmarket.formats.atomic import replacing

_FOLDER = Path(__file__).parent.parent / "examples"


def examples() -> dict[str, Path]:
    """Each study file, by name."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"), key=lambda path: path.stem)}


def example_path(name: str) -> Path:
    if name not in examples():
        raise unknown("example", name, examples())
    return examples()[name]


def copy_examples(names: Iterable[str], folder: Path) -> list[Path]:
    """Copy studies and the files they name. Nothing is written if one would replace an edit."""
    sources = []
    for study in map(example_path, names):
        text = study.read_text("utf-8")
        sources += [study, *(path for path in _FOLDER.iterdir() if f'"{path.name}"' in text)]
    copies = {folder / source.name: source.read_bytes() for source in sources}
    try:
        for target, content in copies.items():
            if target.exists() and target.read_bytes() != content:
                raise InputError(
                    f"{target} exists and differs from the example; use another folder"
                )
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    for target, content in copies.items():
        with replacing(target) as draft:
            draft.write_bytes(content)
    return list(copies)
