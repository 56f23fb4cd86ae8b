"""Shared helpers: argument checks, atomic writes, progress, parallel maps and missing values.

Importing this folder imports nothing heavy. Its modules `mixtures` and `targets` need TensorFlow.
"""

from deepsphere_tf._support._checks import one_of, optional_module, whole_number
from deepsphere_tf._support._checksums import (
    CHECKSUMS,
    checksums,
    digest,
    mismatches,
    write_checksums,
)
from deepsphere_tf._support._confinement import leaves_folder, require_inside
from deepsphere_tf._support._fields import as_json, field_value
from deepsphere_tf._support._files import (
    StrPath,
    free_name,
    json_text,
    naming_failure,
    read_json,
    replacing,
    save_figure,
    write_json,
    write_text,
)
from deepsphere_tf._support._layout import checkout_folders, folders_with
from deepsphere_tf._support._lettering import lettering, text_width, without_math
from deepsphere_tf._support._locks import LOCK, locked
from deepsphere_tf._support._missing import UNSEEN_BELOW, is_missing, marked_missing
from deepsphere_tf._support._names import (
    SPREADSHEET_ERROR,
    is_missing_label,
    label_key,
    merged_spellings,
    unique_names,
)
from deepsphere_tf._support._parallel import ordered_map
from deepsphere_tf._support._progress import printable, say, track
from deepsphere_tf._support._skipped import Skipped
from deepsphere_tf._support._stderr import held_back_stderr

__all__ = [
    "CHECKSUMS",
    "LOCK",
    "SPREADSHEET_ERROR",
    "UNSEEN_BELOW",
    "Skipped",
    "StrPath",
    "as_json",
    "checkout_folders",
    "checksums",
    "digest",
    "field_value",
    "folders_with",
    "free_name",
    "held_back_stderr",
    "is_missing",
    "is_missing_label",
    "json_text",
    "label_key",
    "leaves_folder",
    "lettering",
    "locked",
    "marked_missing",
    "merged_spellings",
    "mismatches",
    "mixtures",
    "naming_failure",
    "one_of",
    "optional_module",
    "ordered_map",
    "printable",
    "read_json",
    "replacing",
    "require_inside",
    "save_figure",
    "say",
    "targets",
    "text_width",
    "track",
    "unique_names",
    "whole_number",
    "without_math",
    "write_checksums",
    "write_json",
    "write_text",
]
