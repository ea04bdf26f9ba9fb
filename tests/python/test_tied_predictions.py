"""Each prediction can say which row it belongs to."""

import pandas as pd
import pytest

import dfal
from dfal.prediction import predictions_csv
from dfal_api.cli import main
from tests.models.studies import spec_of, study

NEW = pd.DataFrame(
    {"id": ["007", "7", "=x"], "age": [50, None, 70], "dose": [1, 2, 3], "ward": list("abc")}
)


@pytest.fixture(scope="module", params=[{}, {"features": None, "formula": "y ~ log(age) + ward"}])
def model(request):
    return dfal.solve(spec_of(study("squared"), "squared", request.param | {"on_missing": "drop"}))


@pytest.mark.parametrize("form", ["csv", "parquet", "folder", "frame"])
def test_an_identifier_is_copied_as_it_is_written(model, form, tmp_path):
    NEW.to_parquet(tmp_path / "parquet")
    NEW.to_csv(tmp_path / "csv", index=False)
    (tmp_path / "folder").mkdir()
    NEW[:1].to_parquet(tmp_path / "folder/a.parquet")
    NEW[1:].to_csv(tmp_path / "folder/b.csv", index=False)
    rows = NEW if form == "frame" else tmp_path / form
    tied = dfal.predict(model, rows, identifier="id", lines=True)
    assert tied.identifiers == {"id": ["007", "7", "=x"]}
    assert tied.lines == ([2, 3, 4] if form == "csv" else [1, 2, 3])
    assert tied.predictions == dfal.predict(model, rows).predictions
    assert predictions_csv(tied).splitlines()[3].split(",")[1] == "'=x"


def test_the_command_adds_them_only_if_asked(model, tmp_path, capsys):
    (tmp_path / "model.json").write_text(model.model_dump_json())
    (tmp_path / "new.csv").write_text("A title\n\n" + NEW.to_csv(index=False))
    command = ["predict", str(tmp_path / "model.json"), str(tmp_path / "new.csv")]
    assert main(command) == 0
    assert capsys.readouterr().out.startswith("prediction\n")
    assert main([*command, "--lines", "--identifier", "ID"]) == 0
    assert capsys.readouterr().out.startswith("line,ID,prediction\n4,007,")
    assert main([*command, "--identifier", "patient"]) == 2
    assert "no column 'patient', which --identifier names" in capsys.readouterr().err
