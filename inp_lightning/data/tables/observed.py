"""An import path of release 0.1.0."""

from inp_lightning.data.observed.reader import read_observed as read_observed
