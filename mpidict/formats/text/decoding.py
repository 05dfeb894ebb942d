"""The one place where the bytes of a user's file become text."""

import gzip
import io
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from mpidict.errors import InputError, NotTextError

_WIDE = ("utf-16", "utf-32")  # as chardet names a file that has a byte-order mark
_UNICODE = ("ascii", "utf-8", "utf-8-sig", *_WIDE, "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "koi8-r")
_EAST_ASIAN = ("cp932", "euc_jp", "gb18030", "big5", "cp949")
_LEAST_CONFIDENCE = 0.1  # with less, chardet takes a few Western accents for any other script
_BLOCK = 2**16  # bytes


def check_readable(path: Path) -> None:
    """Refuse a `path` that is missing, a folder, a pipe or closed to us."""
    try:
        if path.is_dir():
            raise InputError(f"cannot read {path}: it is a folder")
        if path.exists() and not path.is_file():
            raise InputError(f"cannot read {path}: it is not a regular file")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """The whole text of a file. Accents that were saved apart from their letters, as by macOS, are joined."""
    return unicodedata.normalize("NFC", "".join(read_blocks(Path(path), encoding)))


def read_blocks(path: Path, encoding: str | None = None) -> Iterator[str]:
    """The text of a file, which may be gzipped, in blocks of whole lines that end in `\\n`."""
    check_readable(path)
    try:
        with path.open("rb") as raw, gzip.open(raw) if raw.peek().startswith(b"\x1f\x8b") else raw as file:
            guess = _detect(file)
            name, line, plain = encoding if encoding and guess not in _WIDE else guess, 1, True
            file.seek(0)
            text = io.TextIOWrapper(file, name, "surrogateescape", newline="\n")
            while block := text.read(_BLOCK) + text.readline():
                # Files that were joined have several byte-order marks, and those from DOS end in padding.
                block = block.replace("\ufeff", "").rstrip("\x00\x1a")
                block = block.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
                if (zero := block.find("\x00")) >= 0:
                    line += block.count("\n", 0, zero)
                    raise NotTextError(f"{path} is not a text file: line {line} has a zero byte")
                block.encode()  # This fails on any byte that was not decoded.
                line, plain = line + block.count("\n"), plain and block.isascii()
                yield block
    except UnicodeError as error:
        line += block.count("\n", 0, error.start) if isinstance(error, UnicodeEncodeError) else 0
        raise InputError(
            f"{path}, line {line}: this is not {name} text; save it as UTF-8 or name its --encoding"
        ) from error
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, utf-16 or cp1252") from error
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}") from error
    if not (encoding or name in _UNICODE or plain):
        advice = "if its letters look wrong, save it as UTF-8 or name its --encoding"
        warnings.warn(f"{path} is not UTF-8 and was read as {name}; {advice}", stacklevel=1)


def _detect(file: Any) -> str:
    """The encoding, by the first part of `file` that is not ASCII: a large table may have one accent anywhere."""
    blocks = iter(partial(file.read, _BLOCK), b"")
    sample = next((block for block in blocks if not block.isascii() or 0 in block), None)
    if sample is None:
        return "ascii"
    import chardet

    candidates = _UNICODE + _CODE_PAGES + _EAST_ASIAN
    found = chardet.detect(sample + next(blocks, b""), compat_names=False, include_encodings=candidates)
    return found["encoding"] if found["encoding"] and found["confidence"] > _LEAST_CONFIDENCE else "cp1252"
