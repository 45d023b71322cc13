"""The report of `make gpu-check` outlasts a part that crashes or hangs."""

from lab.gpu_check import __main__ as check


def test_a_part_that_crashes_or_hangs_keeps_its_rows_and_fails_the_check(tmp_path, monkeypatch):
    (tmp_path / "lab" / "gpu_check").mkdir(parents=True)
    (tmp_path / "lab" / "__init__.py").touch()
    (tmp_path / "lab" / "gpu_check" / "timings.py").write_text(
        "import os, sys, time\n"
        "print(f'| {sys.argv[1]} began |')\n"
        "{'crash': lambda: os._exit(9), 'hang': lambda: time.sleep(600), 'sound': int}[sys.argv[1]]()\n"
    )
    monkeypatch.setattr(check, "ROOT", tmp_path)
    monkeypatch.setattr(check, "TIMINGS", ["crash", "hang", "sound"])
    monkeypatch.setattr(check, "TIMING_SECONDS", 5)
    monkeypatch.setattr(check, "_compare", lambda device, say: True)
    monkeypatch.setattr("sys.argv", ["gpu_check", "--device", "cpu", "-o", str(tmp_path / "report.md")])
    assert check.main() == 1
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert all(f"| {name} began |" in report for name in ("crash", "hang", "sound"))
    assert "status 9" in report and "stopped after 5 seconds" in report and "| sound | | | FAILED" not in report
