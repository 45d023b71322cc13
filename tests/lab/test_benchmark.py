import json

from lab.benchmark.cli import main


def test_a_protocol_that_needs_no_reference_data(capsys):
    assert main(["quality", "--only", "phantom", "--json"]) == 0
    scores = {row["method"]: row["value"] for row in json.loads(capsys.readouterr().out)}
    assert scores["LALM with TV"] > scores["FBP"] + 6


def test_measured_scans_meet_their_targets(reference, capsys):
    assert main(["quality", "--only", "bead", "--data", str(reference), "--json"]) == 0
    scores = {(row["method"], row["measure"]): row["value"] for row in json.loads(capsys.readouterr().out)}
    assert scores["ours", "centre over shell"] < 0.3 and scores["ours", "end slices over peak"] < 0.15


def test_missing_data_are_named(tmp_path, capsys):
    assert main(["quality", "--only", "photos", "--data", str(tmp_path)]) == 2
    assert "photos was not found" in capsys.readouterr().err
