"""`dfal fit` and `dfal predict` in a Python that lacks what Windows lacks."""

import json
import os
import subprocess
import sys

import numpy as np
from sklearn.linear_model import Lasso
from sklearn.preprocessing import scale

WITHOUT_POSIX = """
import os, re, signal, sys, warnings

# On Linux these libraries rightly take their POSIX branches, so they load first.
import numba, polars, psutil, threadpoolctl, concurrent.futures.thread, random, tempfile

for name in ("fcntl", "grp", "pty", "pwd", "resource", "syslog", "termios", "tty"):
    sys.modules[name] = None
for module, absent in {
    os: "O_(NONBLOCK|NOFOLLOW|DIRECTORY|CLOEXEC|PATH|D?SYNC)|[gs]ete?[ug]id|[gs]etpgid|setsid"
    "|killpg|fork|register_at_fork|nice|uname|sysconf|getloadavg|sched_.*|posix_.*|p(read|write)v?"
    "|f?statvfs|[fl]?chown|fchmod|fdatasync|lockf|mkfifo|sendfile|wait[34]",
    signal: "SIG(KILL|HUP|QUIT|PIPE|ALRM|USR[12]|STOP|TSTP|CONT|CHLD|WINCH)|alarm|setitimer"
    "|pthread_.*",
}.items():
    for name in filter(re.compile(absent).fullmatch, dir(module)):
        delattr(module, name)
for name in ("LOGNAME", "USER", "LNAME", "USERNAME"):
    os.environ.pop(name, None)
# There, a file opened without an encoding is not UTF-8.
warnings.filterwarnings("error", category=EncodingWarning, module="dfal")

from dfal_api.cli import main
sys.exit(main())
"""


def test_fit_and_predict_need_nothing_of_posix(tmp_path):
    def dfal(command):
        done = subprocess.run(
            [sys.executable, "-X", "warn_default_encoding", "-c", WITHOUT_POSIX, *command.split()],
            cwd=tmp_path,
            env=os.environ | {"PYTHONIOENCODING": "cp1252", "DFAL_DEBUG": "1"},
            capture_output=True,
            encoding="cp1252",
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    chance = np.random.default_rng(0)
    X = chance.normal(size=(90, 3))
    y = X @ [2, -1, 0] + chance.normal(size=90)
    (tmp_path / "more").mkdir()
    style = {"delimiter": ",", "newline": "\r\n", "comments": "", "encoding": "utf-8"}
    for k, name in enumerate(("a.csv", "more/b.csv.gz", "more/c.csv.gz")):
        np.savetxt(tmp_path / name, np.column_stack([X, y])[k::3], header="u,Δv,w,y", **style)

    saved = "--out r.json --csv c.csv --save-spec spec.yaml"
    assert "lasso" in dfal(f"fit a.csv more --target y --alpha 0.1 --tolerance 1e-10 {saved}")
    result = json.loads((tmp_path / "r.json").read_text("utf-8"))
    assert result["status"] == "converged"
    pooled = Lasso(0.1, tol=1e-12).fit(scale(X), y)
    np.testing.assert_allclose(result["coefficients"] * X.std(axis=0), pooled.coef_, atol=1e-4)
    assert "Δv" in (tmp_path / "c.csv").read_text("utf-8")
    predictions = np.array(dfal("predict r.json a.csv").split()[1:], float)
    np.testing.assert_allclose(predictions, pooled.predict(scale(X)[::3]), atol=1e-3)
