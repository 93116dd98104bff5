"""The options of the benchmarks that run a line at a time."""

import argparse


def asked_lines(description, groups, lines):
    """The names of the lines and groups that were asked for, or of all the groups; and the other options."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("lines", nargs="*", metavar="LINE", help=f"any of {', '.join([*groups, *lines])}")
    parser.add_argument("--ours", action="store_true", help="run no peer")
    parser.add_argument("--backend", default="numba")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this, for a quick trial")
    options = parser.parse_args()
    asked = options.lines or list(groups)
    if unknown := set(asked) - {*groups, *lines}:
        parser.error(f"unknown lines: {', '.join(sorted(unknown))}")
    return asked, options
