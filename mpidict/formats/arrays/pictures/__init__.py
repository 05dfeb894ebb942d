"""Image files in and out, keeping what makes the output the same kind of file as the input."""

from mpidict.formats.arrays.pictures.arrays import page_from_array
from mpidict.formats.arrays.pictures.files import (
    check_output,
    find_images,
    read_pages,
    write_pages,
)
from mpidict.formats.arrays.pictures.page import (
    MAX_PIXELS,
    Page,
    TooLargeError,
    with_alpha_as_data,
    with_pixels,
)

__all__ = [
    "MAX_PIXELS",
    "Page",
    "TooLargeError",
    "check_output",
    "find_images",
    "page_from_array",
    "read_pages",
    "with_alpha_as_data",
    "with_pixels",
    "write_pages",
]
