"""``python -m deepmip`` runs the program, for installations whose scripts are not on PATH."""

import os
import signal
import subprocess
import sys

from deepmip._program import environment, executable

if __name__ == "__main__":
    command = [executable(), *sys.argv[1:]]
    if sys.platform == "win32":  # where exec would not wait
        signal.signal(signal.SIGINT, lambda *_: None)  # the program answers Ctrl-C itself
        sys.exit(subprocess.call(command, env=environment()))
    os.execve(command[0], command, environment())
