"""An import path of release 0.1.0."""

from inp_lightning.reporting.calibration.page import write_calibration as write_calibration
