"""Fits the rules' tuned numbers on training photographs and simulated scans: `python -m lab.fit FOLDER`."""
