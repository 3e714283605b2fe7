"""Runs a command in a terminal of a given size, and copies out what it writes.

Usage: terminal.py COLUMNS ROWS COMMAND...
"""

import contextlib
import fcntl
import os
import pty
import struct
import sys
import termios


def main() -> None:
    columns, rows, *command = sys.argv[1:]
    child, terminal = pty.fork()
    if child == 0:
        size = struct.pack("HHHH", int(rows), int(columns), 0, 0)
        fcntl.ioctl(pty.STDOUT_FILENO, termios.TIOCSWINSZ, size)
        os.execv(command[0], command)
    # Linux reports the end of a terminal as an error.
    with contextlib.suppress(OSError):
        while written := os.read(terminal, 1 << 16):
            sys.stdout.buffer.write(written)
            sys.stdout.buffer.flush()
    sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


if __name__ == "__main__":
    main()
