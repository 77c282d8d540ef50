"""Data files in a study: their options, their refusals and their accounts."""

import html
import json
import re
from pathlib import Path

import pytest

from jaxrel import cli
from jaxrel.study.file import read_study

STUDY = """format = 1
system.series = ["pump"]
questions = [{ kind = "survival_bounds", times = [100] }]

[models.pump]
kind = "Weibull"
shape = 1
mean_life = 500
strength = 2
data = DATA
"""
DATES = "Tag,Installed,Failed,Stück\nP1,01/02/2021,11/02/2021,2\nP2,01/02/2021,,7\n"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "_configure_jax", lambda cache: None)


def study(data, text):
    Path("life.csv").write_text(text, "utf-8")
    Path("study.toml").write_text(STUDY.replace("DATA", data), "utf-8")
    return Path("study.toml")


def test_advice_is_in_toml_and_works():
    with pytest.raises(ValueError, match=r'data = \{ file = "life.csv", \.\.\. \}'):
        read_study(study('"life.csv"', DATES))
    options = ['file = "life.csv"']
    for shown in (r"columns = \{ quantity.*?\}", "day_first = true", 'as_of = ".*", unit = "days"'):
        with pytest.raises(ValueError, match=r"line 10 \(models.pump.data\)") as caught:
            read_study(study(f"{{ {', '.join(options)} }}", DATES))
        options.append(re.search(shown, str(caught.value))[0].replace('"YYYY-MM-DD"', "2021-03-01"))
    pump = read_study(study(f"{{ {', '.join(options)} }}", DATES)).subject.models["pump"]
    assert (pump.failure_count, pump.exposure) == (2, 2 * 10 + 7 * 28)


def test_entry_ages_are_used_or_refused():
    path = study('"life.csv"', "time,status,entry\n5,F,2\n")
    assert read_study(path).subject.models["pump"].exposure == 5 - 2
    model = 'kind = "Nonparametric"\nprior_survival = 0.5\nstrength = 2\ndata = "life.csv"\n'
    path.write_text(re.sub(r'(?s)kind = "Weibull.*?"life.csv"\n', model, path.read_text()))
    with pytest.raises(ValueError, match=r"models.pump.*entry age"):
        read_study(path)


def test_the_account_is_in_the_text_the_json_and_the_report(capsys):
    data = '{ file = "life.csv", codes = { 0 = "failed", 1 = "running" }, skip = 4, ignore = "k" }'
    study(data, "<Lot>,time,c,k\nA,5,0,3\nB,9,1,8\nC,1,1,1\n")
    line = (
        "life.csv: 2 rows used, 1 skipped (1 as asked); columns used: time, c as censored; "
        "ignored: <Lot>, k; 1 failed, 1 running"
    )
    assert cli.main(["run", "study.toml", "--report", "page.html"]) == 0
    assert f"\nData for pump: {line}\n" in capsys.readouterr().out
    assert html.escape(line) in Path("page.html").read_text("utf-8")
    assert cli.main(["run", "study.toml", "--json"]) == 0
    (entry,) = json.loads(capsys.readouterr().out)["data"]
    assert (entry["model"], entry["text"]) == ("pump", line)
    assert entry["found"] == {"failed": 1, "running": 1}
