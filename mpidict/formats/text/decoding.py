"""The one place where the bytes of a user's file become text."""

import codecs
import gzip
import re
import unicodedata
import warnings
import zlib
from pathlib import Path

from mpidict.errors import InputError, NotTextError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "koi8_r")
_MULTIBYTE_PAGES = ("cp932", "euc_jp", "gb18030", "big5", "cp949")
_SAMPLE = 1 << 16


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
    """Return the text of a file, which may be gzipped, with `\\n` for every kind of line end.

    Without `encoding`, UTF-8, UTF-16 and UTF-32 are recognised with or without a byte-order mark.
    Anything else is read in the likeliest legacy code page, and a warning names it.
    """
    path = Path(path)
    check_readable(path)
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}") from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding or _wide(data))
    text = _decode(path, data, encoding) if encoding else _decode_unmarked(path, data)
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    if (zero := text.find("\x00")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise NotTextError(f"{path} is not a text file: line {line} has a zero byte")
    text = unicodedata.normalize("NFC", text)  # macOS saves an accent apart from its letter
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide(data: bytes) -> str | None:
    """Recognise unmarked UTF-16 and UTF-32 by where the zero bytes of their ASCII characters fall."""
    head = data[:_SAMPLE]
    # A stray zero in ordinary text falls somewhere too; wide text has many, or one by each line end.
    line_ends = head.count(b"\n\x00") + head.count(b"\x00\n")
    zeros = head.rstrip(b"\x00").count(0)
    if len(data) % 2 or not (8 * zeros >= len(head) or 2 * line_ends > head.count(b"\n")):
        return None
    if len(data) % 4 == 0:
        for name, top in (("utf-32-le", 3), ("utf-32-be", 0)):
            if not any(head[top::4]):
                return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    return "utf-16-le" if odd > 4 * even else "utf-16-be" if even > 4 * odd else None


def _decode(path: Path, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, utf-16 or cp1252") from error
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"{path}, line {line}: this is not {encoding} text") from error


def _decode_unmarked(path: Path, data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        if b"\x00" in data.rstrip(b"\x00"):
            raise NotTextError(f"{path} is not a text file") from None
    text = data.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if 2 * len(stray.findall(text)) <= len(re.findall("[^\x00-\x7f]", text)):
        guess = "utf-8 with stray cp1252 bytes"
        text = stray.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
    else:
        guess = _code_page(data)
        text = data.decode(guess, "replace")
    warnings.warn(
        f"{path} is not UTF-8 and was read as {guess}; if its letters look wrong, save it as UTF-8",
        stacklevel=3,
    )
    return text


def _code_page(data: bytes) -> str:
    # Western text has its accents one or two at a time, and statistical detectors often mistake it.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", data)]
    if 2 * sum(run for run in runs if run > 2) < sum(runs):
        return "cp1252"
    from charset_normalizer import from_bytes

    telling = b"\n".join(line for line in data.splitlines() if not line.isascii())
    best = from_bytes(telling, cp_isolation=[*_CODE_PAGES, *_MULTIBYTE_PAGES]).best()
    return best.encoding if best else "cp1252"
