"""Check a certificate without the program deepmip.

The exit code is 0 for "valid", 1 for "rejected", 2 for a file that cannot be read, and 3 for
"unsupported".
"""

import argparse
import sys

from . import check

parser = argparse.ArgumentParser(prog="python -m deepmip.checker", description=__doc__)
parser.add_argument("model", help="an ONNX file")
parser.add_argument("query", help="a file in VNN-LIB 1.0")
parser.add_argument("certificate", help="what deepmip verify --certificate has written")
arguments = parser.parse_args()
try:
    outcome = check(arguments.model, arguments.query, arguments.certificate)
except OSError as error:
    parser.error(str(error))
print(outcome)
sys.exit({"valid": 0, "rejected": 1, "unsupported": 3}[outcome.status])
