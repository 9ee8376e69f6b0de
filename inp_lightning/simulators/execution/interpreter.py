from inp_lightning.simulators.results.interpreter import Announce as Announce
from inp_lightning.simulators.results.interpreter import Interpreter as Interpreter
from inp_lightning.simulators.results.interpreter import Outcome as Outcome
