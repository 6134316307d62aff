"""Arguments that several commands take."""

import argparse
from pathlib import Path


def positive(text):
    """An argument that is a count."""
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def add_shared_arguments(parser, jobs):
    parser.add_argument("--models", type=Path, metavar="FOLDER", help="of MINLPLib's .nl files")
    parser.add_argument("--jobs", type=positive, default=jobs, help=f"processes (default: {jobs})")
