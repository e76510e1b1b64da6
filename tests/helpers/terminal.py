"""The real command on a real pseudo-terminal."""

import contextlib
import fcntl
import os
import pty
import select
import struct
import subprocess
import sys
import termios
import time

FLEETCTL = (sys.executable, "-m", "console.main")


class Terminal:
    def __init__(self, *command, env=None, size=(80, 24), controlling=True, cwd=None):
        self.master, slave = pty.openpty()
        fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("HHHH", size[1], size[0], 0, 0))
        self.output = b""
        self.process = subprocess.Popen(
            command,
            env={**os.environ, "TERM": "xterm", "COLORTERM": "", "LC_ALL": "C.UTF-8", **(env or {})},
            cwd=cwd,
            stdin=slave,
            stdout=slave,
            stderr=slave,
            start_new_session=True,
            preexec_fn=(lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0)) if controlling else None,
        )
        os.close(slave)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.hang_up()

    def read(self, seconds):
        """What arrives next, or nothing after that long."""
        data = b""
        if select.select([self.master], [], [], seconds)[0]:
            with contextlib.suppress(OSError):
                data = os.read(self.master, 1 << 16)
        self.output += data
        return data

    def drain(self, seconds):
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self.read(left)

    def expect(self, words, seconds=60):
        """Wait for words to be drawn from now on."""
        start, deadline = len(self.output), time.monotonic() + seconds
        while words.encode() not in self.output[start:]:
            alive = self.process.poll() is None
            assert (self.read(0.05) or alive) and time.monotonic() < deadline, self.output[-3000:]

    def type(self, keys):
        os.write(self.master, keys.encode())

    def hang_up(self):
        if self.master is not None:
            os.close(self.master)
            self.master = None

    def wait(self, seconds=60):
        deadline = time.monotonic() + seconds
        while self.process.poll() is None:
            assert time.monotonic() < deadline, "it did not exit"
            time.sleep(0.02) if self.master is None else self.read(0.02)
        return self.process.returncode
