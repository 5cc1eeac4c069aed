"""One self-contained page of scores and pictures. Drawing it needs no display."""

from calibration.report.page import write_calibration_report, write_study_report

__all__ = ["write_calibration_report", "write_study_report"]
