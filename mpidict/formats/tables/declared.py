"""Expression tables that declare their own layout: GEO's, GCT, featureCounts' and cBioPortal's."""

import re
from pathlib import Path

from mpidict.errors import InputError
from mpidict.formats.tables.delimited import Record

_GEO_MARK = re.compile(r'\n"?!\w+_table_(begin|end)\b.*')
_GCT_MARK = re.compile(r"#1[.,][23]")
_GEO_START = re.compile(r'"?(!Series_|\^(DATABASE|SERIES|DATASET|SAMPLE)\b)')
_MOST_TITLES = 10
_FEATURE_COUNTS = ["chr", "start", "end", "strand", "length"]
_CBIOPORTAL = {"hugo_symbol", "entrez_gene_id"}


def geo_table(path: Path, text: str) -> str | None:
    """The table of a series matrix or a SOFT file, on the lines where it was. None for any other text.

    It is cut out before it is split, because the quotation marks in the descriptions above it do not pair.
    """
    marks = list(_GEO_MARK.finditer("\n" + text))
    if not marks and _GEO_START.match(text) and text.rstrip().rpartition("\n")[2].lstrip('"')[0] in "!^#":
        raise InputError(f"{path} ends before its table begins, so it is cut short: download it again")
    if not marks or marks[0][1] != "begin":
        return None
    if len(marks) > 2:
        raise InputError(f"{path} holds several tables: take the series matrix file, which holds one")
    if len(marks) < 2:
        last = marks[0][0].strip().replace("begin", "end")
        raise InputError(f"{path} is cut short: download it again, or end it with {last} if it is whole")
    start, stop = marks[0].end(), marks[1].start()
    if "\n" not in (table := text[start:stop]).strip():
        raise InputError(f"{path} describes samples but holds no values: see the series' supplementary files")
    return "\n" * text.count("\n", 0, start) + table


def gct_table(path: Path, records: list[Record]) -> tuple[list[Record], int] | None:
    """The header and the rows of values of a GCT file, and its number of columns before the samples."""
    tops = [top for top, (_, row) in enumerate(records[:_MOST_TITLES]) if _GCT_MARK.fullmatch("".join(row))]
    if not tops:
        return None
    if len(records := records[tops[0] :]) < 3:
        raise InputError(f"{path} ends before its table begins, so it is cut short: copy it again")
    sizes = " ".join(records[1][1]).split()
    if len(sizes) not in (2, 4) or not all(size.isdecimal() for size in sizes):
        return None
    # Version 1.2 has one column of descriptions, and no rows that describe the samples.
    n_rows, n_samples, annotation_columns, annotation_rows = map(int, [*sizes, "1", "0"][:4])
    header, body = records[2], records[3 + annotation_rows :]
    found = len(body), sum(map(bool, header[1][1 + annotation_columns :]))
    if found != (n_rows, n_samples):
        raise InputError(
            f"{path} declares {n_rows} rows and {n_samples} samples, but holds {found[0]} and {found[1]}: "
            f"copy it again if it is cut short, or correct line {records[1][0]} if it was edited"
        )
    if body and len(body[-1][1]) < 1 + annotation_columns + n_samples:
        raise InputError(
            f"{path} is cut short within line {body[-1][0]}: copy it again, or fill that with NA"
        )
    return [header, *body], 1 + annotation_columns


def count_annotations(header: list[str]) -> int:
    """The number of columns before the samples under featureCounts' or cBioPortal's header, and else 0."""
    names = [cell.lower() for cell in header[:6]]
    return 6 if names[1:] == _FEATURE_COUNTS else 2 if set(names[:2]) == _CBIOPORTAL else 0
