import subprocess
import sys

import pytest

WITH_A_THREAD_IN_OPENSSL = """
import atexit, ssl, sys, threading, time
from console import main

class TornDown:
    def __del__(self, write=sys.stdout.write):
        write("torn down")

def load_certificates():
    while True:
        ssl.create_default_context()

def command(**_):
    threading.Thread(target=load_certificates, daemon=True).start()
    atexit.register(print, "tidied")
    time.sleep(0.05)
    print("said")
    sys.exit(int(sys.argv[1]))

main.fleetctl, main.marker = command, TornDown()
main.main()
"""


@pytest.mark.parametrize("code", [0, 3])
def test_a_thread_that_is_still_at_work_spoils_neither_the_exit_code_nor_the_output(code):
    done = subprocess.run([sys.executable, "-c", WITH_A_THREAD_IN_OPENSSL, str(code)], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (code, "said\ntidied\n", "")
