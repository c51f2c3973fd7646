"""Exit statuses."""

import enum


class Exit(enum.IntEnum):
    SUCCESS = 0
    FAILED = 1
    MISTAKE = 2  # as argparse has it
    INTERRUPTED = 130  # as shells have it: 128 + SIGINT
