import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Lasso
from sklearn.preprocessing import scale

from dfal import solving
from dfal.advice import worded
from dfal_api.cli import main
from dfal_workers.errors import option

DFAL = [sys.executable, "-m", "dfal_api"]
SPEC = {
    "data": {"target": "y", "exclude": ["ward", "ill"]},
    "nodes": [{"name": name, "data": {"path": f"{name}.csv"}} for name in "ab"],
    "loss": {"type": "squared"},
    "penalties": [{"type": "l1", "weight": 0.1}],
}
ENDLESS = {
    "data": {
        "X": [[1, 2, 3], [1, 2.001, 3], [2, 1, 0]] * 200,
        "y": list(range(600)),
        "split": {"parts": 300},
    },
    "graph": {"type": "path"},
    "solver": {"method": "pg-extra", "tolerance": 1e-15, "max_rounds": 10**12},
    "nodes": [],
}


@pytest.fixture
def rows(tmp_path, monkeypatch):
    """Two site files and a spec in the working folder. Gives the pooled X and y."""
    monkeypatch.chdir(tmp_path)
    chance = np.random.default_rng(0)
    X = chance.normal(size=(60, 3))
    y = X @ [2, -1, 0] + chance.normal(size=60)
    lines = [
        f"{u},{v},{w},{'AB'[i % 2]},{'yes' if t > 0 else 'no'},{t}\n"
        for i, (u, v, w, t) in enumerate(np.column_stack([X, y]))
    ]
    for name, part in (("a", lines[:30]), ("b", lines[30:])):
        Path(f"{name}.csv").write_text("u,v,w,ward,ill,y\n" + "".join(part))
    write_spec()
    return X, y


def write_spec(**changes):
    Path("spec.json").write_text(json.dumps(SPEC | changes))


@pytest.fixture
def dfal(rows, capsys):
    def run(command, code=0):
        assert main(command.split()) == code, capsys.readouterr().err
        return capsys.readouterr()

    return run


def test_solve_prints_only_json_and_saves_the_same(dfal, rows):
    result = json.loads(dfal("solve spec.json --json --out r.json --csv c.csv").out)
    np.testing.assert_allclose(result["coefficients"], Lasso(0.1).fit(*rows).coef_, atol=5e-3)
    assert json.loads(Path("r.json").read_text()) == result
    assert f"u,{result['coefficients'][0]}" in Path("c.csv").read_text().splitlines()


def test_a_limit_is_not_success(dfal):
    write_spec(solver={"max_rounds": 1})
    assert "NOT converged" in dfal("solve spec.json", code=1).out


def test_the_summary_of_a_coupled_problem_lists_the_nodes(dfal):
    ridge = [{"type": "ridge", "weight": 1}]
    nodes = [{"name": name, "block": [[1]], "penalties": ridge} for name in ("left", "right")]
    write_spec(nodes=nodes, penalties=[], coupling={"cone": "zero", "offset": [4]})
    name, value = dfal("solve spec.json").out.splitlines()[2].split()
    assert (name, float(value)) == ("right", pytest.approx(2, abs=0.01))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve absent.yaml", "cannot read the spec"),
        ("solve spec.json --method fast", "method"),
        ("solve spec.json --out a.csv", "will not write over a.csv"),
        ("solve spec.json --out absent/r.json", "no folder"),
        ("solve spec.json --backend local --address auto", "--address"),
        ("fit a.csv b.csv", "--target; a.csv has u, v"),
        ("fit a.csv ./a.csv --target y", "twice"),
        ("fit a.csv --target y --csv a.csv", "will not write over"),
        ("fit a.csv --target y --alpha 1 --min-ratio 0.1", "--min-ratio is for cross-validation"),
        ("fit a.csv --target y --tolerance 2", "dfal: --tolerance: "),
        ("fit a.csv --target y --max-rounds 0", "dfal: --max-rounds: "),
        ("fit a.csv --target y --min-ratio 2", "dfal: --min-ratio: "),
        ("fit a.csv --target y --folds 99", "dfal: --folds: "),
        ("fit a.csv --target y --split-by z", "which --split-by names"),
        ("predict spec.json a.csv", "not a result"),
        ("example cancer .", "not an empty folder"),
        ("compare spec.json --methods fast", "unknown method"),
    ],
)
def test_bad_input_exits_with_2(dfal, command, message):
    before = Path("a.csv").read_bytes()
    output = dfal(command, code=2)
    assert message in output.err and not output.out
    assert Path("a.csv").read_bytes() == before


def test_fit_is_a_standardized_lasso_and_saves_its_spec(dfal, rows):
    Path("specs").mkdir()
    command = "fit a.csv b.csv --target y --features u v w --alpha 0.2 --json"
    fitted = json.loads(dfal(f"{command} --save-spec specs/s.yaml").out)
    X, y = rows
    expected = Lasso(0.2).fit(scale(X), y).coef_ / X.std(axis=0)
    np.testing.assert_allclose(fitted["coefficients"], expected, atol=5e-3)
    assert json.loads(dfal("solve specs/s.yaml --json").out)["objective"] == fitted["objective"]


def test_fit_finds_classes_and_categories_and_predict_uses_them(dfal, rows):
    output = dfal("fit a.csv b.csv --target ill --exclude y --folds sites --out m.json")
    assert "logistic" in output.err and "ward as categorical" in output.err
    assert "held-out loss" in output.out and "positive class  yes" in output.out
    header, *lines = dfal("predict m.json a.csv").out.splitlines()
    assert header == "prediction,probability"
    assert np.mean([line.startswith("yes") for line in lines] == (rows[1][:30] > 0)) > 0.75


def test_fit_gives_advice_in_terms_of_its_flags(dfal):
    Path("gaps.csv").write_text("u,y\n1,2\n,3\n2,4\n")
    assert "set --on-missing" in dfal("fit gaps.csv --target y", code=2).err


def test_fit_warns_in_terms_of_flags_that_settle_the_warning(dfal):
    def warnings(flags, code=0):
        output = dfal(f"fit a.csv b.csv --target y --features u v w --json {flags}", code)
        return " ".join(json.loads(output.out)["warnings"])

    limited = warnings("--alpha 0.1 --method nids --max-rounds 2", code=1)
    assert "raise --max-rounds" in limited and "preset" not in limited
    assert warnings("--alpha 0.1 --method nids --max-rounds 5000") == ""
    assert "lower --min-ratio" in warnings("--min-ratio 0.5")
    assert warnings("--min-ratio 0.001") == ""
    Path("a.csv").write_text(Path("a.csv").read_text().replace(",A,", ",a,", 1))
    assert "set --match-case" in warnings("--features ward --alpha 0.1")
    assert warnings("--features ward --alpha 0.1 --match-case") == ""


def test_fit_passes_its_tolerance_on(dfal):
    output = dfal("fit a.csv b.csv --target y --alpha 0.1 --tolerance 1e-11 --json")
    assert json.loads(output.out)["gap"] <= 1e-11 * json.loads(output.out)["objective"]


def test_a_column_with_the_name_of_an_option_keeps_it(dfal):
    Path("gaps.csv").write_text("u,target\n1,2\n3,\n2,4\n4,7\n")
    output = dfal("fit gaps.csv --target target --alpha 0.1 --on-missing drop").out
    assert "missing values in 'target'" in output


@pytest.mark.parametrize("status", ["stalled", "no_optimum"])
def test_an_ending_that_more_rounds_cannot_help_is_not_success(dfal, monkeypatch, status):
    def solve(*_, **__):
        return ended.model_copy(update={"status": status, "warnings": worded([template])})

    template = (
        f"set {option('solver.tolerance')} to 0.01, or leave 'u' out{option('exclude', ' with ')}"
    )
    advice = "set solver.tolerance to 0.01, or leave 'u' out with 'exclude'"
    ended = solving.solve("spec.json")
    monkeypatch.setattr(solving, "run", solve)
    shown = dfal("solve spec.json --out r.json", code=1).out
    assert "NOT converged" in shown.split("\n\n")[0] and advice in shown
    assert status in dfal("predict r.json a.csv").err
    shown = dfal("fit a.csv b.csv --target y", code=1).out
    assert "set --tolerance to 0.01, or leave 'u' out with --exclude" in shown


def write_outcomes(**codings):
    for name, values in codings.items():
        lines = (f"{i % 5},{values[i % len(values)]}\n" for i in range(12))
        Path(f"{name}.csv").write_text("u,y\n" + "".join(lines))


def test_fit_does_not_take_differently_coded_classes_for_a_quantity(dfal):
    write_outcomes(a=(1, 2), b=(0, 1))
    command = "fit a.csv b.csv --target y --alpha 0.1"
    refusal = dfal(command, code=2).err
    assert "one way at 'a', another at 'b'" in refusal and "set --loss to squared" in refusal
    assert json.loads(dfal(f"{command} --loss squared --json").out)["intercept"] == pytest.approx(1)
    Path("all.csv").write_text("site,u,y\n" + "a,1,1\na,2,2\nb,1,0\nb,3,1\n" * 3)
    assert "differently" in dfal("fit all.csv --target y --split-by site", code=2).err


def test_fit_takes_three_text_classes_or_two_sides_of_them(dfal):
    write_outcomes(a=("low", "high"), b=("low", "mid", "high"))
    command = "fit a.csv b.csv --target y --alpha 1"
    assert "multinomial" in dfal(f"{command} --out m.json").err
    header, first, *_ = dfal("predict m.json a.csv").out.splitlines()
    assert header == "prediction,probability:high,probability:low,probability:mid"
    assert list(map(float, first.split(",")[1:])) == pytest.approx(
        [10 / 24, 10 / 24, 4 / 24], abs=1e-3
    )
    refusal = dfal(f"{command} --loss logistic", code=2).err
    assert "under --positive" in refusal and "mid" not in refusal
    fitted = json.loads(dfal(f"{command} --positive high --json").out)
    assert fitted["intercept"] == pytest.approx(np.log(10 / 14), abs=0.01)


def test_a_dropped_row_of_totals_does_not_change_the_loss(dfal):
    write_outcomes(a=(0, 1))
    Path("a.csv").write_text(Path("a.csv").read_text() + ",6\n")
    assert "logistic" in dfal("fit a.csv --target y --alpha 0.1 --on-missing drop").err


def test_names_cannot_steer_the_terminal(dfal):
    Path("odd.csv").write_text("\x1b[2Ju,y\n1,2\n2,3\n3,5\n")
    assert "\\x1b[2Ju" in dfal("fit odd.csv --target y --penalty none").out


def test_check(dfal):
    assert "Ready to solve" in dfal("check spec.json").out
    write_spec(data={"target": "y"})
    output = dfal("check spec.json", code=2)
    assert "Ready" not in output.out and output.err.count("column 'ward'") == 2


def test_compare_has_a_row_for_a_method_that_refuses(dfal):
    ties = [{"type": "linf", "weight": 0.1}, {"type": "l2", "weight": 0.1, "features": [0, 1]}]
    write_spec(penalties=ties)
    lines = dfal("compare spec.json --methods dfal,apg --plot p.svg").out.splitlines()
    assert lines[1].split()[:2] == ["dfal", "converged"] and float(lines[1].split()[7]) < 2e-6
    assert lines[2].split()[:2] == ["apg", "refused"]
    plot = Path("p.svg").read_text()
    assert all(word in plot for word in ("rounds", "sums", "bytes", "seconds"))


def test_a_trace_has_a_line_for_each_check_and_ends_at_the_result(dfal):
    write_spec(solver={"method": "dfal", "check_every": 2})
    result = json.loads(dfal("solve spec.json --json --trace run.csv").out)
    trace = np.genfromtxt("run.csv", delimiter=",", names=True)
    names = ("round", "sums", "bytes", "seconds", "objective", "gap", "consensus")
    assert trace.dtype.names == names
    assert trace["round"].tolist() == list(range(2, result["rounds"] + 1, 2))
    assert all((np.diff(trace[cost]) > 0).all() for cost in ("sums", "bytes", "seconds"))
    assert (trace["objective"] - trace["gap"] <= result["objective"] * (1 + 1e-12)).all()
    assert all(trace[key][-1] == result[key] for key in ("sums", "bytes", "objective", "gap"))


def test_compare_takes_a_preset_and_gives_each_method_its_own_parameters(dfal):
    write_spec(solver={"rho": 1.0, "shrink": 0.7, "step": 0.01, "max_rounds": 30})
    command = "compare spec.json --methods dfal nids --preset paper --p p.svg --trace all.csv"
    heading, *rows = map(str.split, dfal(command, code=1).out.splitlines()[:3])
    assert heading[2:4] == ["rounds", "sums"]
    sums = {row[0]: int(row[3]) for row in rows}
    assert sums["nids"] < 30 < sums["dfal"]
    trace = np.genfromtxt("all.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert dict(zip(trace["method"], trace["sums"], strict=True)) == sums


@pytest.mark.parametrize("name", ["diabetes", "cancer", "paper", "low-rank"])
def test_examples_run(dfal, name):
    dfal(f"example {name}")
    assert json.loads(dfal(f"solve {name}/spec.yaml --json").out)["status"] == "converged"


def test_a_local_solve_imports_no_heavy_library_that_it_does_not_need(rows):
    command = [sys.executable, "-X", "importtime", *DFAL[1:], "solve", "spec.json"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "polars" in imported
    assert not imported & {"ray", "fastapi", "httpx", "sklearn", "matplotlib", "rich"}


def test_ctrl_c_on_a_terminal_ends_a_live_run_without_a_traceback(rows):
    write_spec(**ENDLESS)
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*DFAL, "solve", "spec.json"],
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        try:
            shown = b""
            while b"objective" not in shown:
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            while b"interrupted" not in shown:
                shown += os.read(screen, 4096)
            assert process.wait(60) == 130
        finally:
            process.kill()
            os.close(screen)
    assert b"\x1b[" in shown and b"Traceback" not in shown
