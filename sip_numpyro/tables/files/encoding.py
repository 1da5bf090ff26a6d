"""The encoding of a text file."""

import codecs
import re
from pathlib import Path

import charset_normalizer

from .notes import Caution

CHUNK = 2**18
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950)]


def _first_chunk_beyond_utf8(path: Path) -> bytes:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        while chunk := file.read(CHUNK):
            try:
                decoder.decode(chunk, final=len(chunk) < CHUNK)
            except UnicodeDecodeError:
                return chunk + file.read(4 * CHUNK)
    return b""


def guess_encoding(path: Path, notes: list[str]) -> str:
    with path.open("rb") as file:
        start = file.read(CHUNK)
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if 0 in start and start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if not (chunk := _first_chunk_beyond_utf8(path)):
        return "utf-8"
    # Digits tell code pages nothing and would drown the few letters that do.
    words = b" ".join(dict.fromkeys(re.findall(rb"[^\x00-\x3f]+", chunk)))
    # Western text has accents here and there, but other scripts come in runs.
    is_western = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words)
    options = {"cp_isolation": [*CODE_PAGES, "gbk"], "threshold": 0.5}
    best = None if is_western else charset_normalizer.from_bytes(words, **options).best()  # type: ignore[arg-type]
    encoding = "cp1252" if best is None else best.encoding
    notes.append(
        Caution(f"The file is not UTF-8 and was read as {encoding}. If letters look wrong, pass --encoding.")
    )
    return encoding
