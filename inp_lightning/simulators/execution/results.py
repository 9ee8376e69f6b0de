from inp_lightning.data.reading.unusable import UnusableResult as UnusableResult
from inp_lightning.simulators.results.columns import read_result as read_result
