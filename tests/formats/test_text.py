import gzip

import pytest

from mpidict.errors import InputError
from mpidict.formats.text.decoding import read_text

WESTERN = "Größe, café and a naïve €5\nsecond line\n"


def saved(tmp_path, data):
    (tmp_path / "a.txt").write_bytes(data)
    return tmp_path / "a.txt"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_with_and_without_a_mark(tmp_path, mark, encoding):
    assert read_text(saved(tmp_path, (mark + WESTERN).encode(encoding))) == WESTERN


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (WESTERN, "cp1252"),
        ("Сегодня утром в городе прошёл сильный дождь, и многие улицы оказались под водой.\n", "cp1251"),
        ("今日の朝、東京では強い雨が降り、多くの道路が通れなくなりました。\n", "cp932"),
    ],
)
def test_a_guessed_code_page_is_announced(tmp_path, text, encoding):
    with pytest.warns(UserWarning, match=encoding):
        assert read_text(saved(tmp_path, text.encode(encoding))) == text


@pytest.mark.parametrize("word", ["Größe", "José", "café", "µg/L", "T (°C)", "€", "it’s", "Ångström", "à"])
@pytest.mark.parametrize("rows", [2, 30_000])
def test_a_table_with_one_western_word_anywhere(tmp_path, word, rows):
    text = "name;x\n" + "row;1,5\n" * rows + f"{word};2,5\n"
    assert read_text(saved(tmp_path, text.encode())) == text
    with pytest.warns(UserWarning, match="cp1252"):
        assert read_text(saved(tmp_path, text.encode("cp1252"))) == text


def test_a_stray_byte_far_into_utf8_is_refused_by_line(tmp_path):
    with pytest.raises(InputError, match="line 20001: this is not utf-8"):
        read_text(saved(tmp_path, WESTERN.encode() * 10_000 + b"caf\xe9\n"))


def test_a_stated_encoding_is_obeyed_or_refused(tmp_path):
    path = saved(tmp_path, "one\nŁódź".encode("cp1250"))
    assert read_text(path, "cp1250") == "one\nŁódź"
    with pytest.raises(InputError, match="line 2"):
        read_text(path, "utf-8")
    with pytest.raises(InputError, match="unknown encoding"):
        read_text(path, "klingon")


def test_gzip_and_line_ends(tmp_path):
    assert read_text(saved(tmp_path, gzip.compress(b"a\r\nb\rc\r\r\nd\x1a"))) == "a\nb\nc\nd"


def test_a_stray_zero_is_not_taken_for_utf16(tmp_path):
    with pytest.raises(InputError, match="line 2 has a zero byte"):
        read_text(saved(tmp_path, b"first line\nsecond\x00 line\n"))


def test_what_is_not_text_is_refused(tmp_path):
    for path, cause in [
        (saved(tmp_path, bytes(range(256)) + bytes(9)), "not a text file"),
        (tmp_path, "folder"),
        (tmp_path / "absent", "No such file"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_text(path)
