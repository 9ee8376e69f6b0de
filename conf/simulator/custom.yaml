# A Simulator subclass of your own. Give its arguments as +simulator.name=value.
_target_: ???
